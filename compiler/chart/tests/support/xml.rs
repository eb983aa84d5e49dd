//! A strict reader of the little XML that a chart uses. It panics at anything else.

use std::collections::BTreeMap;

#[derive(Debug, Default)]
pub struct Element {
    pub tag: String,
    pub attributes: BTreeMap<String, String>,
    pub children: Vec<Element>,
    pub text: String,
}

impl Element {
    pub fn parse(xml: &str) -> Self {
        let is_illegal = |it: char| (it.is_control() && it != '\n') || matches!(it, '\u{fffe}' | '\u{ffff}');
        assert!(!xml.contains(is_illegal), "a character that XML forbids");
        let mut open = vec![Self::default()];
        for piece in xml.split('<').skip(1) {
            let (tag, text) = piece.split_once('>').expect("a tag is closed");
            if let Some(name) = tag.strip_prefix('/') {
                assert_eq!(open.last().unwrap().tag, name);
            } else {
                open.push(Self::opening(tag.trim_end_matches('/')));
            }
            if tag.starts_with('/') || tag.ends_with('/') {
                let done = open.pop().unwrap();
                open.last_mut().unwrap().children.push(done);
            }
            open.last_mut().unwrap().text += &unescape(text);
        }
        assert_eq!((open.len(), open[0].children.len()), (1, 1));
        open.remove(0).children.remove(0)
    }

    fn opening(tag: &str) -> Self {
        let (name, mut rest) = tag.split_once(' ').unwrap_or((tag, ""));
        let mut element = Self {
            tag: name.into(),
            ..Self::default()
        };
        while let Some((key, tail)) = rest.split_once("=\"") {
            let (value, tail) = tail.split_once('"').expect("a value is closed");
            assert!(
                element.attributes.insert(key.trim().into(), unescape(value)).is_none(),
                "{key} twice"
            );
            rest = tail;
        }
        assert_eq!(rest, "");
        element
    }

    pub fn get(&self, key: &str) -> &str {
        self.attributes.get(key).map_or("", String::as_str)
    }

    pub fn number(&self, key: &str) -> f64 {
        self.get(key).parse().unwrap()
    }

    pub fn is(&self, class: &str) -> bool {
        self.get("class").split(' ').any(|own| own == class)
    }

    /// Its direct children of a class.
    pub fn all(&self, class: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.is(class))
    }

    pub fn one(&self, class: &'static str) -> &Self {
        self.all(class)
            .next()
            .unwrap_or_else(|| panic!("no .{class} in {self:?}"))
    }

    pub fn texts(&self, class: &'static str) -> Vec<&str> {
        self.all(class)
            .filter(|it| it.tag == "text")
            .map(|it| it.text.as_str())
            .collect()
    }

    pub fn state(&self, name: &str) -> &Self {
        self.all("state")
            .find(|it| it.get("data-state") == name)
            .unwrap_or_else(|| panic!("no state {name}"))
    }
}

fn unescape(text: &str) -> String {
    let mut pieces = text.split('&');
    let mut plain = pieces.next().unwrap().to_owned();
    for (entity, rest) in pieces.map(|piece| piece.split_once(';').expect("an entity is closed")) {
        let known = [("amp", "&"), ("lt", "<"), ("gt", ">"), ("quot", "\""), ("#10", "\n")];
        plain.extend([known.iter().find(|it| it.0 == entity).expect("a known entity").1, rest]);
    }
    plain
}
