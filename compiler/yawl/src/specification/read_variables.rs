//! Parameters and local variables.

use super::Variable;
use super::read::{Reader, text_of};
use selfserv_xml::Element;
use selfserv_xml::mapping::Parameter;
use selfserv_xml::schema::Type;

const MAX_VARIABLES: usize = 1000;

impl Reader<'_> {
    /// In their order as parameters.
    pub fn variables(&mut self, decomposition: &Element, kind: &str) -> Vec<Variable> {
        let mut elements: Vec<&Element> = decomposition.elements().filter(|it| it.name == kind).collect();
        if let Some(extra) = elements.get(MAX_VARIABLES) {
            self.error(
                extra,
                format!("a decomposition may have at most {MAX_VARIABLES} <{kind}> elements"),
            );
            return Vec::new();
        }
        elements.sort_by_key(|element| {
            text_of(element, "index")
                .and_then(|index| index.parse::<i64>().ok())
                .unwrap_or(0)
        });
        let mut variables: Vec<Variable> = Vec::new();
        for element in elements {
            let Some(variable) = self.variable(element) else {
                continue;
            };
            variables.retain(|earlier| earlier.parameter.name != variable.parameter.name);
            variables.push(variable);
        }
        variables
    }

    fn variable(&mut self, element: &Element) -> Option<Variable> {
        self.expect_only(element, "index type namespace element isUntyped initialValue defaultValue mandatory bypassesStatespaceForDecomposition logPredicate");
        let declared = text_of(element, "element");
        let name = text_of(element, "name")
            .or(element.attribute("name").map(str::to_owned))
            .or(declared.clone());
        let Some(name) = name.filter(|name| Element::parse(&format!("<{name}/>")).is_ok_and(|it| it.name == *name))
        else {
            self.error(
                element,
                format!("this <{}> needs a name that an XML element can have", element.name),
            );
            return None;
        };
        let of = match (text_of(element, "type"), declared) {
            (Some(type_name), _) => self.schema.type_named(&type_name),
            (None, Some(declared)) => self.schema.element_named(&declared),
            (None, None) => Ok(Type::any()),
        };
        let flaw = of
            .as_ref()
            .err()
            .filter(|_| self.is_typed)
            .map(|why| format!("the type of `{name}` cannot be used: {why}"));
        for flaw in flaw.iter() {
            self.warn(element, flaw.clone(), "a value for it is a fault");
        }
        let of = of.unwrap_or_else(|_| Type::any());
        let flag = |name| {
            element
                .attribute(name)
                .is_some_and(|it| it.eq_ignore_ascii_case("true"))
        };
        let [initial, default] = ["initialValue", "defaultValue"].map(|kind| {
            let (written, value) = element
                .child(kind)
                .map(|it| (it, value_in(it, &name)))
                .filter(|(_, it)| !it.children.is_empty())?;
            if let Some(why) = of.validate(&value).err().filter(|_| self.is_typed) {
                self.warn(
                    written,
                    format!("this does not fit the type of `{name}`: {why}"),
                    "a task that is given it fails",
                );
            }
            Some(value)
        });
        Some(Variable {
            initial: initial.unwrap_or_else(|| Element::new(&name, [])),
            parameter: Parameter {
                is_optional: flag("optional"),
                is_mandatory: !flag("optional") && (flag("mandatory") || element.child("mandatory").is_some()),
                default: default.map(|value| value.to_string()),
                name,
                of,
                flaw,
            },
        })
    }
}

/// YAWL unescapes the text once more, and then takes it for XML.
fn value_in(written: &Element, name: &str) -> Element {
    let text = if written.elements().next().is_some() {
        written.content()
    } else {
        written.text()
    };
    let escapes = [
        ("&lt;", "<"),
        ("&gt;", ">"),
        ("&quot;", "\""),
        ("&apos;", "'"),
        ("&amp;", "&"),
    ];
    let unescaped = escapes.iter().fold(text.clone(), |text, (escape, character)| {
        text.replace(escape, character)
    });
    let parse = |content: &str| Element::parse(&format!("<{name}>{content}</{name}>")).ok();
    parse(&unescaped)
        .or_else(|| parse(&text))
        .unwrap_or_else(|| Element::with_text(name, &text))
}
