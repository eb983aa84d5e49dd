//! `format-number` and the formatting of dates and times, in English.

use super::{Call, times};
use crate::query::Outcome;
use crate::query::eval::Sequence;
use crate::query::value::{Atom, Decimal, Moment, Rounding, Type, is_space};
use chrono::{Datelike, NaiveDateTime, Timelike};

const MAX_LENGTH: usize = 200;

pub fn check(name: &str, picture: &str) -> Outcome<()> {
    match name {
        _ if picture.len() > MAX_LENGTH => Err(format!("a picture may be at most {MAX_LENGTH} bytes long")),
        "format-number" => number(&Atom::integer(0), picture).map(drop),
        _ => moment(
            Moment {
                local: NaiveDateTime::default(),
                zone: None,
            },
            times::type_in(name),
            picture,
        )
        .map(drop),
    }
}

pub fn call(call: &mut Call) -> Outcome<Sequence> {
    let picture = call.required_string(1)?;
    call.machine.spend(40 + 4 * picture.len())?;
    check(call.name, &picture)?;
    let text = if call.name == "format-number" {
        number(
            &call.optional(0, Type::Numeric)?.unwrap_or(Atom::Double(f64::NAN)),
            &picture,
        )?
    } else {
        let kind = times::type_in(call.name);
        let Some(value) = times::moment(call, 0, kind)? else {
            return Ok(Vec::new());
        };
        moment(value, kind, &picture)?
    };
    call.give(&text)
}

/// What is before the digits, those before and after the point, and what follows.
fn split(picture: &str) -> Option<[&str; 4]> {
    let is_active = |it: char| it.is_ascii_digit() || "#.,".contains(it);
    let start = picture.find(is_active)?;
    let end = picture.rfind(is_active)? + 1;
    let (whole, fraction) = picture[start..end]
        .split_once('.')
        .unwrap_or((&picture[start..end], ""));
    let is_digits = |text: &str| text.chars().all(|it| it.is_ascii_digit() || it == ',');
    let is_valid = is_digits(whole.trim_start_matches(['#', ',']))
        && is_digits(fraction.trim_end_matches('#'))
        && !(whole.ends_with(',') || whole.contains(",,") || fraction.contains(',') || picture.contains(';'))
        && whole.len() + fraction.len() > 0;
    is_valid.then_some([&picture[..start], whole, fraction, &picture[end..]])
}

fn number(value: &Atom, picture: &str) -> Outcome<String> {
    let refusal = || format!("the picture `{picture}` is wrong or not supported");
    let (positive, negative) = picture
        .split_once(';')
        .map_or((picture, None), |(left, right)| (left, Some(right)));
    let positive = split(positive).ok_or_else(refusal)?;
    let negative = negative.map(|it| split(it).ok_or_else(refusal));
    let rough = value.double().unwrap_or(f64::NAN);
    let (sign, [before, whole, fraction, after]) = match negative.transpose()? {
        _ if rough.is_nan() => return Ok("NaN".into()),
        _ if rough.is_sign_positive() => ("", positive),
        Some(negative) => ("", negative),
        None => ("-", positive),
    };
    let has = |mark| before.contains(mark) || after.contains(mark);
    let factor = if has('%') {
        100
    } else if has('‰') {
        1000
    } else {
        1
    };
    // A floating number counts as the shortest decimal that stands for it.
    let exact = match value {
        Atom::Float(number) => Decimal::parse(&f64::from(number * factor as f32).to_string()),
        Atom::Double(number) => Decimal::parse(&(number * factor as f64).to_string()),
        _ => value.exact().map(|it| it.times(&factor.into())).transpose()?,
    };
    let Some(exact) = exact else {
        return Ok(format!("{sign}{before}Infinity{after}"));
    };
    let digits = exact
        .abs()
        .round(fraction.len() as i64, Rounding::HalfEven)?
        .to_string();
    let (left, right) = digits.split_once('.').unwrap_or((&digits, ""));
    let required = |part: &str| part.bytes().filter(u8::is_ascii_digit).count();
    let least = required(whole);
    let mut places = required(fraction);
    if least + places == 0 && !fraction.is_empty() {
        places = 1;
    }
    let left = format!(
        "{:0>1$}",
        left.trim_start_matches('0'),
        least.max(usize::from(fraction.is_empty()))
    );
    let right = format!("{right:0<places$}");
    Ok(format!(
        "{sign}{before}{}{}{right}{after}",
        grouped(&left, whole),
        if right.is_empty() { "" } else { "." }
    ))
}

fn grouped(digits: &str, picture: &str) -> String {
    let marks: Vec<usize> = picture
        .rmatch_indices(',')
        .map(|(at, _)| picture[at..].replace(',', "").len())
        .collect();
    let is_regular = marks.iter().zip(1..).all(|(mark, count)| *mark == marks[0] * count);
    let mut text = String::new();
    for (index, digit) in digits.char_indices() {
        let left = digits.len() - index;
        if index > 0
            && marks
                .iter()
                .any(|mark| left == *mark || is_regular && left.is_multiple_of(*mark))
        {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

fn moment(value: Moment, kind: Type, picture: &str) -> Outcome<String> {
    let mut text = String::new();
    let mut rest = picture;
    while let Some(at) = rest.find(['[', ']']) {
        text.push_str(&rest[..at]);
        rest = &rest[at..];
        if rest.starts_with("[[") || rest.starts_with("]]") {
            text.push_str(&rest[..1]);
            rest = &rest[2..];
            continue;
        }
        let marker = rest.strip_prefix('[').and_then(|it| it.split_once(']'));
        let (marker, after) = marker.ok_or_else(|| format!("the brackets in `{picture}` do not match"))?;
        let part = component(value, kind, &marker.replace(is_space, ""));
        text.push_str(&part.ok_or_else(|| format!("`[{marker}]` is wrong or not supported for an {kind}"))?);
        rest = after;
    }
    Ok(text + rest)
}

fn component(value: Moment, kind: Type, marker: &str) -> Option<String> {
    let (marker, widths) = marker.split_once(',').unwrap_or((marker, "*"));
    let (least, most) = widths.split_once('-').unwrap_or((widths, "*"));
    let width = |text: &str| {
        if text == "*" {
            Some(None)
        } else {
            text.parse::<u8>().ok().map(|it| Some(usize::from(it)))
        }
    };
    let least = width(least)?;
    let most = width(most)?;
    let at = value.local;
    let (letter, style) = marker.split_at_checked(1)?;
    if kind == Type::Date && "HhmsfP".contains(letter) || kind == Type::Time && "YMDdFW".contains(letter) {
        return None;
    }
    let style = match (letter, style) {
        ("m" | "s", "") => "01",
        ("F", "") => "Nn",
        ("P", "") => "n",
        (_, "") => "1",
        _ => style,
    };
    if ["N", "n", "Nn"].contains(&style) {
        let name = match letter {
            "M" => at.format("%B").to_string(),
            "F" => at.format("%A").to_string(),
            "P" if most.is_some_and(|most| most < 4) => at.format("%p").to_string(),
            "P" => if at.hour() < 12 { "a.m." } else { "p.m." }.into(),
            _ => return None,
        };
        let name = format!("{name:<0$.1$}", least.unwrap_or(0), most.unwrap_or(20));
        return Some(match style {
            "N" => name.to_uppercase(),
            "n" => name.to_lowercase(),
            _ => name
                .chars()
                .take(1)
                .chain(name.to_lowercase().chars().skip(1))
                .collect(),
        });
    }
    if letter == "Z" {
        return ["1", "01:01", "00:00"]
            .contains(&style)
            .then(|| value.offset())
            .filter(|_| marker != "Z1");
    }
    let (style, is_ordinal) = style.strip_suffix('o').map_or((style, false), |style| (style, true));
    let digits = style.trim_start_matches('#');
    if digits.is_empty() || !digits.bytes().all(|it| it.is_ascii_digit()) {
        return None;
    }
    let least = least.unwrap_or(0).max(digits.len());
    let most = most.or((style.len() > 1).then_some(style.len()));
    let number = match letter {
        "Y" => at.year().unsigned_abs() % 10u32.pow(most.unwrap_or(9).min(9) as u32),
        "M" => at.month(),
        "D" => at.day(),
        "d" => at.ordinal(),
        "F" => at.weekday().number_from_monday(),
        "W" => at.iso_week().week(),
        "H" => at.hour(),
        "h" => at.hour12().1,
        "m" => at.minute(),
        "s" => at.second(),
        "f" => {
            let fraction = format!("{:.1$}", format!("{:09}", at.nanosecond()), most.unwrap_or(9));
            return Some(format!("{:0<least$}", fraction.trim_end_matches('0')));
        }
        _ => return None,
    };
    let suffix = match (number % 100, number % 10) {
        _ if !is_ordinal => "",
        (11..=13, _) | (_, 0 | 4..) => "th",
        (_, last) => ["st", "nd", "rd"][last as usize - 1],
    };
    Some(format!("{number:0least$}{suffix}"))
}
