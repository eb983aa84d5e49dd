//! From the regular expressions of XML Schema to those of `regex`.

use super::{
    builtin::{NAME_REST, NAME_START},
    model::Fuel,
    short,
};
use regex::{Regex, RegexBuilder};

const MAX_NESTING: usize = 20;
const MAX_LENGTH: usize = 20_000;
const MAX_SAMPLE: usize = 1000;
const CATEGORIES: &str =
    "L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po Z Zs Zl Zp S Sm Sc Sk So C Cc Cf Co Cn";

/// The memory that the patterns of one schema or type may take.
pub fn budget() -> Fuel {
    Fuel(192 << 20)
}

pub fn compile(pattern: &str, budget: &mut Fuel) -> Result<Regex, String> {
    let refusal = |why: &str| format!("the pattern `{}` {why}", short(pattern));
    let (translated, _) = translate(pattern, false).map_err(|why| refusal(&why))?;
    // `regex` does not tell a size, only whether it is within a limit.
    for limit in [16 << 10, 64 << 10, 256 << 10, 1 << 20, 4 << 20, 16 << 20] {
        if !budget.spend(limit) {
            return Err(refusal("is one too many: the patterns together are too large"));
        }
        match RegexBuilder::new(&format!(r"\A(?:{translated})\z"))
            .size_limit(limit)
            .build()
        {
            Err(regex::Error::CompiledTooBig(_)) => {}
            built => return built.map_err(|_| refusal("is not a regular expression of XML Schema")),
        }
    }
    Err(refusal("is too large; use `maxLength` rather than a large count"))
}

/// A short text that is likely to match.
pub fn sample(pattern: &str) -> Option<String> {
    translate(pattern, true).ok().map(|(_, sample)| sample)
}

fn translate(pattern: &str, wants_sample: bool) -> Result<(String, String), String> {
    if pattern.len() > MAX_LENGTH {
        return Err(format!("is longer than {MAX_LENGTH} bytes"));
    }
    let mut parser = Parser {
        rest: pattern,
        wants_sample: wants_sample && pattern.len() <= MAX_SAMPLE,
    };
    let result = parser.branches(0)?;
    if parser.rest.is_empty() {
        Ok(result)
    } else {
        Err("has a `)` without a `(`".into())
    }
}

struct Parser<'a> {
    rest: &'a str,
    wants_sample: bool,
}

enum Piece {
    Character(char),
    Class(String),
}

fn spell(character: char) -> String {
    format!(r"\x{{{:x}}}", u32::from(character))
}

impl Parser<'_> {
    fn take(&mut self, mark: &str) -> bool {
        self.rest.strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Result<char, String> {
        let next = self.rest.chars().next().ok_or("ends too early")?;
        self.rest = &self.rest[next.len_utf8()..];
        Ok(next)
    }

    /// The translation, and a sample of the first branch.
    fn branches(&mut self, depth: usize) -> Result<(String, String), String> {
        let mut out = String::new();
        let mut sample = String::new();
        let mut is_first = true;
        while !self.rest.is_empty() && !self.rest.starts_with(')') {
            if self.take("|") {
                out.push('|');
                is_first = false;
                continue;
            }
            let (atom, example) = self.atom(depth)?;
            let (quantifier, least) = self.quantifier()?;
            out.extend([atom, quantifier]);
            if is_first && sample.len().saturating_add(example.len().saturating_mul(least)) <= MAX_SAMPLE {
                sample += &example.repeat(least.min(MAX_SAMPLE));
            }
        }
        Ok((out, sample))
    }

    fn atom(&mut self, depth: usize) -> Result<(String, String), String> {
        let piece = match self.next()? {
            '(' | '[' if depth >= MAX_NESTING => return Err(format!("is nested more than {MAX_NESTING} deep")),
            '(' => {
                let (inner, sample) = self.branches(depth + 1)?;
                return self.next().map(|_| (format!("(?:{inner})"), sample));
            }
            '[' => Piece::Class(self.class(depth + 1)?),
            '.' => Piece::Class(r"[^\n\r\x{2028}\x{2029}]".into()),
            '\\' => self.escape()?,
            mark @ ('?' | '*' | '+' | '{' | '}' | ']') => return Err(format!("has a `{mark}` out of place")),
            character => Piece::Character(character),
        };
        Ok(match piece {
            Piece::Character(character) => (spell(character), character.into()),
            Piece::Class(class) => {
                let regex = self.wants_sample.then(|| Regex::new(&class).ok()).flatten();
                let mut usual = ('0'..='9')
                    .chain('a'..='z')
                    .chain('!'..='~')
                    .chain([' '])
                    .map(String::from);
                let sample = regex.and_then(|regex| usual.find(|it| regex.is_match(it)));
                (class, sample.unwrap_or_default())
            }
        })
    }

    /// With the least count that it allows.
    fn quantifier(&mut self) -> Result<(String, usize), String> {
        if let Some((mark, least)) = [("?", 0), ("*", 0), ("+", 1)]
            .into_iter()
            .find(|(mark, _)| self.take(mark))
        {
            return Ok((mark.into(), least));
        }
        if !self.take("{") {
            return Ok((String::new(), 1));
        }
        let (counts, rest) = self.rest.split_once('}').ok_or("has a `{` without a `}`")?;
        self.rest = rest;
        let is_plain = counts.bytes().all(|byte| byte.is_ascii_digit() || byte == b',');
        let least = counts
            .split(',')
            .next()
            .and_then(|least| least.parse().ok())
            .filter(|_| is_plain);
        Ok((
            format!("{{{counts}}}"),
            least.ok_or("has something other than counts in `{}`")?,
        ))
    }

    fn class(&mut self, depth: usize) -> Result<String, String> {
        let negation = if self.take("^") { "^" } else { "" };
        let mut members = String::new();
        loop {
            if !members.is_empty() && self.take("]") {
                return Ok(format!("[{negation}{members}]"));
            }
            if !members.is_empty() && depth < MAX_NESTING && self.take("-[") {
                let taken = self.class(depth + 1)?;
                self.take("]")
                    .then_some(())
                    .ok_or("has something after a subtraction in `[]`")?;
                return Ok(format!("[[{negation}{members}]--{taken}]"));
            }
            let is_dash = self.rest.starts_with('-');
            if is_dash && !members.is_empty() && !self.rest.starts_with("-]") {
                return Err("has a `-` in `[]` that needs a `\\` before it".into());
            }
            members += &match self.member()? {
                Piece::Class(class) => class,
                Piece::Character(first)
                    if !is_dash && !self.rest.starts_with("-[") && !self.rest.starts_with("-]") && self.take("-") =>
                {
                    match self.member()? {
                        Piece::Character(last) if first <= last => format!("{}-{}", spell(first), spell(last)),
                        _ => return Err(format!("has a bad range from `{first}`")),
                    }
                }
                Piece::Character(character) => spell(character),
            };
        }
    }

    fn member(&mut self) -> Result<Piece, String> {
        match self.next()? {
            '\\' => self.escape(),
            mark @ ('[' | ']') => Err(format!("has a `{mark}` out of place")),
            character => Ok(Piece::Character(character)),
        }
    }

    fn escape(&mut self) -> Result<Piece, String> {
        let ranges = |ranges: &[(char, char)]| -> String {
            ranges
                .iter()
                .map(|(first, last)| format!("{}-{}", spell(*first), spell(*last)))
                .collect()
        };
        let letter = self.next()?;
        let members = match letter {
            'n' => return Ok(Piece::Character('\n')),
            'r' => return Ok(Piece::Character('\r')),
            't' => return Ok(Piece::Character('\t')),
            's' | 'S' => r"\x20\t\n\r".into(),
            'd' | 'D' => r"\p{Nd}".into(),
            'w' | 'W' => r"[^\p{P}\p{Z}\p{C}]".into(),
            'i' | 'I' => format!(r"\x3a{}", ranges(&NAME_START)),
            'c' | 'C' => format!(r"\x3a{}{}", ranges(&NAME_START), ranges(&NAME_REST)),
            'p' | 'P' => self.property()?,
            // Xerces takes more of these than XML Schema does, such as `\/` outside `[]`.
            _ if !letter.is_ascii_alphanumeric() => return Ok(Piece::Character(letter)),
            _ => return Err(format!("has `\\{letter}`, which XML Schema does not know")),
        };
        Ok(Piece::Class(format!(
            "[{}{members}]",
            if letter.is_ascii_uppercase() { "^" } else { "" }
        )))
    }

    fn property(&mut self) -> Result<String, String> {
        let braced = self.rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let (name, rest) = braced.ok_or("has a `\\p` without a name in `{}`")?;
        self.rest = rest;
        if CATEGORIES.split(' ').any(|category| category == name) {
            return Ok(format!(r"\p{{{name}}}"));
        }
        let mut blocks = include_str!("blocks.txt")
            .split_whitespace()
            .filter_map(|block| block.split_once('='));
        let range = blocks
            .find(|(block, _)| name.strip_prefix("Is") == Some(block))
            .and_then(|it| it.1.split_once('-'));
        let (first, last) = range.ok_or_else(|| format!("names `{}`, an unknown category or block", short(name)))?;
        Ok(format!(r"\x{{{first}}}-\x{{{last}}}"))
    }
}
