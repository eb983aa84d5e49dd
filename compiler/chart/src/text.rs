//! Cleans, shortens and measures text, with no font at hand.

/// The most columns in a line of a card, and in an edge's label.
pub const LINE: usize = 44;
pub const LABEL: usize = 36;

/// One line, free of what XML forbids and of what would reorder the text around it.
pub fn clean(text: &str) -> String {
    let is_unfit = |character: char| {
        character.is_control()
            || matches!(character, '\u{fffe}' | '\u{ffff}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .replace(is_unfit, "\u{fffd}")
}

/// Cleaned, and cut to so many columns. A wide character takes two.
pub fn shorten(text: &str, columns: usize) -> String {
    let text = clean(text);
    let mut used = 0;
    let mut cut = 0;
    for (at, character) in text.char_indices() {
        if used < columns {
            cut = at;
        }
        used += 1 + usize::from(is_wide(character));
        if used > columns {
            return format!("{}…", text[..cut].trim_end());
        }
    }
    text
}

/// An estimate in pixels, always even. It errs on the wide side, since the viewer picks the font.
pub fn width(text: &str, size: i64) -> i64 {
    let hundredths = |character: char| match character {
        'i' | 'j' | 'l' | '.' | ',' | ':' | ';' | '\'' | '|' | ' ' | 'I' => 31,
        'f' | 't' | 'r' | '/' | '-' | '(' | ')' | '[' | ']' | '!' | '"' => 41,
        'm' | 'w' | 'M' | 'W' | '@' | '%' | '…' | '→' => 96,
        'A'..='Z' | '=' | '<' | '>' | '+' | '&' | '#' => 75,
        _ if character.is_ascii() => 61,
        _ if is_wide(character) => 105,
        _ => 74,
    };
    (text.chars().map(hundredths).sum::<i64>() * size / 200 + 1) * 2
}

fn is_wide(character: char) -> bool {
    matches!(
        u32::from(character),
        0x1100..=0x115f | 0x2e80..=0xa4cf | 0xac00..=0xd7a3 | 0xf900..=0xfaff | 0xfe30..=0xfe6f | 0xff00..=0xff60
            | 0xffe0..=0xffe6 | 0x1f300..=0x1faff | 0x20000..=0x3fffd
    )
}
