//! What YAWL's engine does with data.

use super::*;

const TYPES: &str = r#"<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema">
<xs:complexType name="List"><xs:sequence><xs:element name="item" type="xs:int" minOccurs="0" maxOccurs="unbounded"/></xs:sequence></xs:complexType>
</xs:schema>"#;

/// A task for each item of a list. Each gives a `twice`.
pub fn for_each(items: &str, [minimum, maximum, threshold]: [&str; 3], mode: &str) -> String {
    let instances = format!(
        r#"<minimum>{minimum}</minimum><maximum>{maximum}</maximum><threshold>{threshold}</threshold><creationMode code="{mode}"/>
        <miDataInput><expression query="/Net/list"/><splittingExpression query="/list/item"/><formalInputParam>item</formalInputParam></miDataInput>
        <miDataOutput><formalOutputExpression query="&lt;item>{{/M/twice/text()}}&lt;/item>"/>
        <outputJoiningExpression query="&lt;done>{{/M/item}}&lt;/done>"/><resultAppliedToLocalVariable>done</resultAppliedToLocalVariable></miDataOutput>"#
    );
    let list: String = items
        .split_whitespace()
        .map(|item| format!("<item>{item}</item>"))
        .collect();
    let variables = [
        variable("localVariable list List", &initial(&list)),
        variable("outputParam done List", ""),
    ];
    let parameters = [
        variable("inputParam item int", ""),
        variable("outputParam twice int", ""),
    ];
    [
        TYPES.into(),
        net("Net", &variables, "M", &[task("M xor and", "out", &instances)]),
        work("M", &parameters),
    ]
    .concat()
}

#[test]
fn instances_are_split_at_the_start_and_gathered_as_they_complete_up_to_the_threshold() {
    let mut case = Case::of(&[for_each("1 2 3", ["1", "5", "count(/Net/list/item) - 1"], "static")]);
    assert_eq!(
        case.start("M").inputs(),
        ["1", "2", "3"].map(|item| format!("<M><item>{item}</item></M>"))
    );
    assert_eq!(
        case.complete("M#3", "<twice>6</twice>")
            .complete("M#1", "<twice>2</twice>")
            .shown(),
        "completed"
    );
    assert!(
        case.data().contains("<done><item>6</item><item>2</item></done>"),
        "{}",
        case.data()
    );

    for bounds in [["4", "5", "5"], ["1", "2", "2"]] {
        assert_eq!(
            Case::of(&[for_each("1 2 3", bounds, "static")]).start("M").state["fault"]["type"],
            "bounds"
        );
    }
    let mut case = Case::of(&[for_each("1 2", ["1", "5", "5"], "static")]);
    assert!(
        case.start("M")
            .complete("M#1", "<twice>two</twice>")
            .fault()
            .contains("two")
    );
    let mut case = Case::of(&[for_each("1", ["1", "5", "5"], "dynamic")]);
    case.start("M")
        .ask(json!({"add": {"task": "M"}, "element": 8}))
        .ask(json!({"add": {"task": "M"}, "element": "<item>9</item>"}));
    assert_eq!(case.inputs()[1..], ["<M><item>8</item></M>", "<M><item>9</item></M>"]);
}

#[test]
fn a_maximum_of_one_makes_an_ordinary_task() {
    let whole = for_each("1 2", ["1", "1", "1"], "static").replace(
        "<name>item</name><type>int</type>",
        "<name>list</name><type>List</type>",
    );
    let mut case = Case::of(&[whole.replace("<formalInputParam>item", "<formalInputParam>list")]);
    assert_eq!(
        case.start("M").inputs(),
        ["<M><list><item>1</item><item>2</item></list></M>"]
    );
}

/// A task with these parameters and mappings, in a net with `a`, `b` and `blank`.
fn exchange(parameters: &[String], rest: &str) -> Vec<String> {
    let variables = [
        variable("localVariable a int", &initial("1")),
        variable("localVariable b int", &initial("2")),
        variable("localVariable blank string", ""),
    ];
    vec![
        net("Net", &variables, "A", &[task("A xor and", "out", rest)]),
        work("A", parameters),
    ]
}

#[test]
fn an_output_mapping_writes_the_variable_that_its_element_names() {
    let file = specification(&exchange(
        &[variable("outputParam x int", "")],
        &mappings("completed", &[("a", "<b>{/A/x/text()}</b>")]),
    ));
    // From Beta 4 on, the element is checked as the variable that it is said to map to.
    assert!(
        Case::begin(file.as_bytes(), &[])
            .finish("A", "<x>7</x>")
            .fault()
            .contains("<b> is given where <a> is expected")
    );
    assert_eq!(
        Case::begin(file.as_bytes(), &[]).finish("A", "<x>7</x>").shown(),
        "error"
    );
    let blanking = specification(&exchange(&[], &mappings("completed", &[("a", "<b/>")])));
    assert_eq!(
        Case::begin(blanking.as_bytes(), &[]).finish("A", "").data(),
        "<Net><a>1</a><b/><blank/></Net>"
    );

    let early = file
        .replace(r#"version="4.0""#, r#"version="Beta 3""#)
        .replace("/A/x", "/data/x");
    let mut case = Case::begin(early.as_bytes(), &[]);
    assert_eq!(case.start("A").inputs(), ["<data/>"]);
    assert_eq!(
        case.complete("A", "<x>no number</x>").data(),
        "<data><a>1</a><b>no number</b><blank/></data>"
    );
}

#[test]
fn empty_optional_inputs_are_left_out_of_atomic_tasks_and_passed_to_subnets() {
    let inputs = [
        variable("inputParam second string", "<index>1</index><mandatory/>"),
        variable("inputParam first int", "<index>0</index>"),
        variable(
            "inputParam third string",
            &format!("<index>2</index>{}", initial("own")),
        ),
    ];
    let rest = mappings(
        "starting",
        &[
            ("third", "<third>{/Net/blank/text()}</third>"),
            ("second", "<second/>"),
            ("first", "<first>{/Net/a + /Net/b}</first>"),
        ],
    );
    let mut parts = exchange(&inputs, &rest);
    assert_eq!(
        Case::of(&parts).start("A").inputs(),
        ["<A><first>3</first><second/></A>"]
    );
    let show = mappings("starting", &[("all", "<all>[{/A/third/text()}]</all>")]);
    parts[1] = net("A", &inputs, "B", &[task("B xor and", "out", &show)])
        + &work("B", &[variable("inputParam all string", "")]);
    assert_eq!(Case::of(&parts).start("B").inputs(), ["<B><all>[]</all></B>"]);
}

#[test]
fn defaults_fill_missing_and_empty_outputs_and_types_are_checked_both_ways() {
    let outputs = [
        variable("outputParam x int", "<defaultValue>5</defaultValue>"),
        variable("outputParam y int", ""),
    ];
    let parts = exchange(
        &outputs,
        &mappings(
            "completed",
            &[("a", "<a>{/A/x/text()}</a>"), ("b", "<b>{/A/y div 2}</b>")],
        ),
    );
    for output in ["<y>8</y>", "<x/><y>8</y>"] {
        assert_eq!(
            Case::of(&parts).finish("A", output).data(),
            "<Net><a>5</a><b>4</b><blank/></Net>"
        );
    }
    for (output, said) in [
        ("<x>1</x>", "`y` is missing"),
        ("<y>many</y>", "many"),
        ("<y>7</y>", "3.5"),
        ("<y>8</y><z/>", "<z> is no parameter"),
    ] {
        assert!(Case::of(&parts).finish("A", output).fault().contains(said), "{output}");
    }
    for (query, said) in [
        ("<x>{/Net/a div 2}</x>", "0.5"),
        ("/Net/a/text()", "not an element"),
        ("/Net/*", "3 items"),
        ("<x>{nosuch()}</x>", "nosuch"),
    ] {
        let parts = exchange(
            &[variable("inputParam x int", "")],
            &mappings("starting", &[("x", query)]),
        );
        assert!(Case::of(&parts).start("A").fault().contains(said), "{query}");
    }
}

#[test]
fn initial_values_are_unescaped_once_more_and_case_data_is_xml_or_json() {
    let variables = [
        variable("inputParam given List", ""),
        variable("localVariable once List", &initial("<item>1</item>")),
        variable("localVariable twice List", &initial("&lt;item&gt;2&lt;/item&gt;")),
        variable("localVariable plain string", &initial("a < b & c")),
        variable("localVariable today date", ""),
    ];
    let rest = mappings("completed", &[("today", "<today>{current-date()}</today>")]);
    let file = specification(&[
        TYPES.into(),
        net("Net", &variables, "A", &[task("A xor and", "out", &rest)]),
    ]);
    let begin = |input| Case::begin(file.as_bytes(), &["--input", input, "--clock", "2031-02-03T04:05:06Z"]);
    for input in [
        "<Net><given><item>7</item></given></Net>",
        r#"{"given": {"item": [7]}}"#,
    ] {
        assert_eq!(
            begin(input).finish("A", "").data(),
            "<Net><given><item>7</item></given><once><item>1</item></once><twice><item>2</item></twice><plain>a &lt; b &amp; c</plain><today>2031-02-03Z</today></Net>"
        );
    }
    for (input, said) in [
        ("{}", "`given` is missing"),
        (r#"{"given": {}, "once": {}}"#, "`once` is no input"),
        ("<Net><given>x</given></Net>", "given"),
        ("<Net>", "well-formed"),
    ] {
        assert!(begin(input).fault().contains(said), "{input}");
    }
}
