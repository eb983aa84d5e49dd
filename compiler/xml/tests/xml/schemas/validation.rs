use super::{assert_round_trip, cases, type_of, value_of};
use selfserv_xml::schema::{Type, parse_date_time, parse_duration};
use serde_json::json;

#[test]
fn values_are_judged_alike_before_and_after_storing() {
    let mut wrong = Vec::new();
    for (source, values) in cases() {
        let of = type_of(&source);
        let stored: Type = serde_json::from_str(&json!(of).to_string()).unwrap();
        for (is_valid, text) in values {
            let verdict = of.validate(&value_of(text));
            assert_eq!(stored.validate(&value_of(text)), verdict);
            if verdict.is_ok() != is_valid {
                wrong.push(format!("{source}: `{text}`: {verdict:?}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn valid_values_survive_json_and_blanks_are_valid() {
    for (source, values) in cases() {
        let of = type_of(&source);
        for (_, text) in values.iter().filter(|(is_valid, _)| *is_valid) {
            assert_round_trip(&of, &value_of(text), &source);
            assert_eq!(of.validate(&of.blank("v")), Ok(()), "{source}");
        }
    }
}

#[test]
fn messages_have_the_path_the_value_and_what_was_expected() {
    let of = type_of(
        "<complexType name='T'><sequence><element name='n' type='xs:int' maxOccurs='9'/><element name='end'/></sequence>
         <attribute name='on' type='xs:date'/></complexType>",
    );
    let long = format!("<n>{}</n><end/>", "é".repeat(999));
    for (text, message) in [
        ("<n>1</n><n>x</n><end/>", "`v/n[2]` is `x`; expected a valid xs:int"),
        ("<n/><end/>", "`v/n` is empty; expected a valid xs:int"),
        ("<n>1</n>", "`v` ends too early; expected `n` or `end`"),
        ("<end/>", "`v` has `end` out of place; expected `n`"),
        ("<v on='1'/>", "`v/@on` is `1`; expected a valid xs:date"),
        (
            &long,
            &format!("`v/n` is `{}…`; expected a valid xs:int", "é".repeat(60)),
        ),
    ] {
        assert_eq!(of.validate(&value_of(text)), Err(message.into()));
    }
}

#[test]
fn blanks_are_neutral() {
    for (source, blank) in [
        ("boolean", "<v>false</v>"),
        ("double", "<v>0</v>"),
        ("string", "<v/>"),
        ("string: <enumeration value='b'/><enumeration value=''/>", "<v>b</v>"),
        ("YDocumentType", "<v><name/></v>"),
        ("YStringListType", "<v/>"),
    ] {
        assert_eq!(type_of(source).blank("v").to_string(), blank);
    }
}

#[test]
fn the_types_of_yawl_take_anything() {
    for name in [
        "YTimerType",
        "xs:YDocumentType",
        "yawl:YStringListType",
        "YGeoPolygonListType",
        "YGeoRectType",
    ] {
        for text in [
            "",
            "PT5S",
            "<expiry>PT5S</expiry><id>x</id><item/>",
            "<v x='1'><other/></v>",
        ] {
            assert_round_trip(&type_of(name), &value_of(text), name);
        }
    }
}

#[test]
fn the_stored_form_lasts() {
    let source = "<simpleType name='Unused'><list itemType='xs:int'/></simpleType>
        <simpleType name='S'><restriction base='xs:NCName'><maxLength value='3'/></restriction></simpleType>
        <complexType name='T'><choice><element name='s' type='S'/><element name='t' type='T' maxOccurs='2'/></choice>
        </complexType>";
    let content =
        json!([{"choice": 2}, {"element": {"name": "s", "type": 1}}, {"element": {"name": "t", "type": 0}, "max": 2}]);
    let types = json!([{"complex": {"content": content}}, {"restriction": ["NCName", {"limits": {"maxLength": "3"}}]}]);
    assert_eq!(json!(type_of(source)), json!({"root": {"type": 0}, "types": types}));
    assert_eq!(
        json!([type_of("xs:date"), type_of("YTimerType"), Type::any()]),
        json!(["date", "YTimerType", "anyType"])
    );
}

#[test]
fn times_for_timers() {
    for (text, parsed) in [
        (" P1Y2M3DT4H5M6.789S\n", Some((14, 273_906_789))),
        ("-P1MT1S", Some((-1, -1000))),
        ("PT9223372036854775807S", None),
        ("5", None),
    ] {
        assert_eq!(parse_duration(text), parsed, "{text}");
    }
    for (text, parsed) in [
        ("1970-01-02", Some(86_400_000)),
        ("2030-01-15T12:00:00", Some(1_894_708_800_000)),
        ("2030-01-15T13:30:00.25+01:30", Some(1_894_708_800_250)),
        ("1969-12-31T24:00:00Z", Some(0)),
        ("2000000000-01-01", None),
        ("12:00:00", None),
    ] {
        assert_eq!(parse_date_time(text), parsed, "{text}");
    }
}
