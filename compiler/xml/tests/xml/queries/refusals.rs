//! What is wrong or unsupported is named, with its place, before any data is seen.

use selfserv_xml::query::Query;

#[test]
fn problems_have_a_name_and_a_place() {
    // The `¦` marks the place.
    let table = [
        ("¦", "expected an expression"),
        ("1 + ¦", "the end of the query"),
        ("Missing ¦Condition", "`Condition`"),
        ("0¦Fm", "after the number"),
        ("1 < 2 ¦< 3", "cannot be chained"),
        ("if (1) then 2¦", "`else`"),
        ("1 + ¦if (1) then 2 else 3", "parentheses"),
        ("¦'open", "not closed"),
        ("1 ¦(: open", "not closed"),
        ("'a ¦& b'", "&amp;"),
        ("¦<x>{1}", "not closed"),
        ("<x>¦</y>", "`</x>`"),
        ("<x>¦}</x>", "`}}`"),
        ("<x a='1' ¦a='2'/>", "twice"),
        ("<¦p:x/>", "prefix `p`"),
        ("<x>é{¦cost()}</x>", "`cost` is unknown"),
        ("¦substring('a')", "2 to 3"),
        ("¦local:f(1)", "`local:f`"),
        ("(for $a in 1 return $a), ¦$a", "`$a`"),
        ("1 cast as ¦xs:gYear", "`xs:gYear`"),
        ("1 instance of ¦xs:int", "not supported"),
        ("¦doc('a.xml')", "nothing but its data"),
        ("¦fn:collection()", "nothing but its data"),
        ("¦import module 'a'; 1", "`import module`"),
        ("declare variable $a ¦external; 1", "external"),
        ("¦typeswitch (1) default return 1", "`typeswitch`"),
        ("for $a in 1 ¦group by $a return 1", "`group by`"),
        ("¦map {1: 2}", "a map"),
        ("/Net/¦p:x", "prefix"),
        ("<x xmlns='urn:a'>{/¦Net}</x>", "xmlns"),
        (r"¦matches('a', '(a)\1')", "back-references"),
        ("¦tokenize('a', '(')", "cannot be used"),
        ("¦format-date(current-date(), '[YI]')", "`[YI]`"),
        ("¦format-number(1, '0.0e0')", "picture"),
    ];
    for (marked, words) in table {
        let problem = Query::parse(&marked.replace('¦', "")).expect_err(marked);
        assert!(
            problem.message.contains(words) && Some(problem.offset) == marked.find('¦'),
            "{marked}: {problem:?}"
        );
    }
}
