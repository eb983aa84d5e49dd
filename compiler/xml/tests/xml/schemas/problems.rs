use super::read;

/// In each schema `§` marks the element that has the problem.
#[test]
fn problems_have_their_place_and_take_their_type_away() {
    let simple = |inner: &str| format!("<simpleType name='T'>{inner}</simpleType>");
    let facet = |base: &str, facet: &str| simple(&format!("<restriction base='xs:{base}'>§<{facet}/></restriction>"));
    let complex = |inner: &str| format!("<complexType name='T'>{inner}</complexType>");
    let element = |rest: &str| complex(&format!("<sequence>§<element {rest}/></sequence>"));
    for (body, words) in [
        (simple("§<restriction base='T'/>"), "derived from itself"),
        (
            simple("§<list itemType='xs:strin'/>"),
            "`xs:strin` is not a built-in type",
        ),
        (
            format!("§{}", simple("<list itemType='xs:NMTOKENS'/>")),
            "cannot be lists",
        ),
        (facet("int", "maxLength value='1'"), "`maxLength` does not apply"),
        (facet("int", "enumeration value='x'"), "expected a valid xs:int"),
        (facet("string", "assertion test='1'"), "no place here"),
        (facet("string", "pattern value='(?i)a'"), "out of place"),
        (facet("string", r"pattern value='a\b'"), "does not know"),
        (facet("string", "pattern value='((a{999}){999}){999}'"), "too large"),
        (element("name='a' type='Nothing'"), "neither built in nor declared"),
        (element("name='a b'"), "not an XML name"),
        (element("ref='a'"), "no global element"),
        (element("name='a' minOccurs='2'"), "more than `maxOccurs`"),
        (element("name='a' maxoccurs='2'"), "`maxoccurs`"),
        (element("name='a' type='xs:int' default='x'"), "expected a valid xs:int"),
        (
            complex("<sequence><element ref='a'/></sequence>") + "§<element name='a' substitutionGroup='b'/>",
            "substitution",
        ),
        (
            complex("<sequence><element name='a'>§<unique name='u'/></element></sequence>"),
            "identity constraint",
        ),
        (
            complex("<group ref='G'/>") + "<group name='G'><choice>§<group ref='G'/></choice></group>",
            "contains itself",
        ),
        (
            complex("<complexContent>§<extension base='T'/></complexContent>"),
            "derived from itself",
        ),
        (complex("§<attribute name='a' type='T'/>"), "simple type is needed"),
        (
            format!("§{}", complex("<all><element name='a' maxOccurs='2'/></all>")),
            "at most once",
        ),
    ] {
        let (schema, problems) = read(&body.replace('§', ""));
        let [problem] = &problems[..] else {
            panic!("{body}: {problems:?}")
        };
        assert!(problem.message.contains(words), "{body}: {problem:?}");
        assert_eq!(Some(problem.offset - "<schema>".len()), body.find('§'), "{body}");
        assert!(schema.type_named("T").unwrap_err().contains("has a problem"), "{body}");
    }
}

#[test]
fn all_problems_are_told_and_sound_types_remain() {
    let (schema, problems) = read(
        "<import namespace='a'/><include schemaLocation='b.xsd'/><redefine schemaLocation='c.xsd'/>
         <complexType name='Bad'><sequence><element name='a' type='X'/><element name='b' type='Y'/></sequence></complexType>
         <element name='user'><complexType><all><element name='bad' type='Bad'/></all></complexType></element>
         <simpleType name='date'><restriction base='xs:int'/></simpleType>",
    );
    assert_eq!(problems.len(), 5, "{problems:?}");
    assert!(schema.element_named("user").is_err());
    let blank = |name| schema.type_named(name).unwrap().blank("v").text();
    assert_eq!(["date", "own:date", "xs:date"].map(blank), ["0", "0", "1970-01-01"]);
}
