use super::{type_of, value_of};
use serde_json::json;

const ORDER: &str = "<complexType name='T'><sequence><element name='id' type='xs:int'/>
    <element name='due' type='xs:date' minOccurs='0'/><element name='line' type='L' minOccurs='0' maxOccurs='9'/>
    </sequence></complexType><complexType name='L'><simpleContent><extension base='xs:string'>
    <attribute name='n' type='xs:int'/></extension></simpleContent></complexType>";
const PAIRS: &str = "<complexType name='T'><sequence maxOccurs='unbounded'><element name='k' type='xs:int'/>
    <element name='w' type='xs:int'/></sequence></complexType>";

#[test]
fn xml_becomes_json() {
    for (source, text, expected) in [
        ("boolean", " 1", json!(true)),
        ("long", "+007", json!(7)),
        ("long", "9007199254740993", json!(9007199254740993u64)),
        ("integer", "9223372036854775808", json!("9223372036854775808")),
        ("decimal", "1.50", json!(1.5)),
        ("decimal", "0.12345678901234567890", json!("0.12345678901234567890")),
        ("double", "1e3", json!(1000.0)),
        ("double", "-INF", json!("-INF")),
        ("int", "", json!(null)),
        ("date", "", json!(null)),
        ("int", "many", json!("many")),
        ("string", "", json!("")),
        ("string", " 1 &lt; 2", json!(" 1 < 2")),
        ("string", "<b>x</b>", json!("<b>x</b>")),
        ("NMTOKENS", "a b", json!(["a", "b"])),
        ("anyType", "a &amp; b", json!("a & b")),
        ("anyType", "<a>1</a>&amp;", json!("<a>1</a>&amp;")),
        ("YStringListType", "", json!({"item": []})),
        (
            "YDocumentType",
            "<id>5</id><name>a</name>",
            json!({"id": 5, "name": "a"}),
        ),
        (ORDER, "<id>1</id>", json!({"id": 1, "line": []})),
        (
            ORDER,
            "<id>1</id><line n='2'>x</line>",
            json!({"id": 1, "line": [{"@n": 2, "#text": "x"}]}),
        ),
        (ORDER, "<z/><id/>", json!({"id": null, "line": [], "#any": ["<z/>"]})),
        (
            PAIRS,
            "<k>1</k><w>2</w><k>3</k><w>4</w>",
            json!({"k": [1, 3], "w": [2, 4]}),
        ),
    ] {
        assert_eq!(type_of(source).to_json(&value_of(text)), expected, "{source}: {text}");
    }
}

#[test]
fn json_becomes_xml() {
    for (source, value, expected) in [
        ("int", json!(5.0), Ok("<v>5</v>")),
        ("int", json!("5"), Ok("<v>5</v>")),
        ("decimal", json!(1e-7), Ok("<v>0.0000001</v>")),
        ("string", json!("<b/>"), Ok("<v>&lt;b/&gt;</v>")),
        ("string", json!({}), Err("`v` is an object; expected a single value")),
        (
            "NMTOKENS",
            json!(["a b"]),
            Err("`v` is an array; expected an array of items without spaces"),
        ),
        ("anyType", json!("</x><x>"), Ok("<v>&lt;/x&gt;&lt;x&gt;</v>")),
        (
            "anyType",
            json!({"a": [1, true], "@b": "\""}),
            Ok("<v b=\"&#34;\"><a>1</a><a>true</a></v>"),
        ),
        ("anyType", json!({"a><b": 1}), Err("`v/a><b` is not an XML name")),
        (
            "anyType",
            json!({"@xmlns": "a"}),
            Err("`v/@xmlns` is not an XML name for an attribute"),
        ),
        (
            ORDER,
            json!({"line": "x", "due": null, "id": 1}),
            Ok("<v><id>1</id><line>x</line></v>"),
        ),
        (ORDER, json!({"line": null}), Ok("<v/>")),
        (
            ORDER,
            json!({"line": [{}, {"n": 1}]}),
            Err("`v/line[2]/n` is an unknown key; expected `@n` or `#text`"),
        ),
        (
            ORDER,
            json!("<id>1</id>"),
            Err("`v` is `\"<id>1</id>\"`; expected an object"),
        ),
        (
            PAIRS,
            json!({"w": [2, 4], "k": [1, 3]}),
            Ok("<v><k>1</k><w>2</w><k>3</k><w>4</w></v>"),
        ),
    ] {
        let element = type_of(source)
            .from_json("v", &value)
            .map(|element| element.to_string());
        assert_eq!(
            element.as_deref().map_err(String::as_str),
            expected,
            "{source}: {value}"
        );
    }
}

#[test]
fn json_schemas_describe_and_cut_recursion_off() {
    let source = "<complexType name='T'><sequence><element name='n' type='xs:unsignedByte'/>
        <element name='t' type='T' minOccurs='0' maxOccurs='2'/></sequence></complexType>";
    let properties =
        json!({"n": {"type": "integer", "minimum": 0, "maximum": 255}, "t": {"type": "array", "items": {}}});
    let expected =
        json!({"type": "object", "properties": properties, "additionalProperties": false, "required": ["n"]});
    assert_eq!(type_of(source).json_schema(), expected);
    assert_eq!(
        type_of("token: <enumeration value=' a'/>").json_schema(),
        json!({"type": "string", "enum": ["a"]})
    );
}
