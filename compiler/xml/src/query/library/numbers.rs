//! Functions on numbers, and aggregates.

use super::Call;
use crate::query::Outcome;
use crate::query::eval::{Sequence, one};
use crate::query::value::{Arithmetic, Atom, Decimal, Rounding, Type};
use std::cmp::Ordering;

pub fn call(call: &mut Call) -> Outcome<Sequence> {
    let result = match call.name {
        "number" => Some(
            call.optional(0, Type::Any)?
                .and_then(|it| it.try_cast(Type::Double))
                .unwrap_or(Atom::Double(f64::NAN)),
        ),
        "sum" | "avg" | "min" | "max" => aggregate(call)?,
        _ => {
            let places = if call.has(1) { call.integer(1)? } else { 0 };
            call.machine.spend(if places == 0 { 4 } else { 100 })?;
            call.optional(0, Type::Numeric)?
                .map(|number| adjust(call.name, number, places))
                .transpose()?
        }
    };
    Ok(result.map(one).unwrap_or_default())
}

fn adjust(name: &str, number: Atom, places: i64) -> Outcome<Atom> {
    let exactly = |number: &Decimal| match name {
        "abs" => Ok(number.abs()),
        "floor" => number.round(0, Rounding::Floor),
        "ceiling" => number.round(0, Rounding::Ceiling),
        "round" => number.round(places, Rounding::HalfCeiling),
        _ => number.round(places, Rounding::HalfEven),
    };
    let roughly = |number: f64| -> Outcome<f64> {
        let rounded = match name {
            "abs" => return Ok(number.abs()),
            "floor" => number.floor(),
            "ceiling" => number.ceil(),
            "round" if places == 0 => number.floor() + f64::from(number - number.floor() >= 0.5),
            _ if places == 0 => number.round_ties_even(),
            _ => Decimal::from_double(number).map_or(Ok(number), |it| exactly(&it).map(|it| it.to_double()))?,
        };
        Ok(rounded.copysign(number))
    };
    match number {
        Atom::Integer(number) => exactly(&number).map(Atom::Integer),
        Atom::Decimal(number) => exactly(&number).map(Atom::Decimal),
        Atom::Float(number) => roughly(number.into()).map(|it| Atom::Float(it as f32)),
        _ => roughly(number.double().unwrap_or(f64::NAN)).map(Atom::Double),
    }
}

fn aggregate(call: &mut Call) -> Outcome<Option<Atom>> {
    let typed = |atom: Atom| {
        if atom.kind() == Type::Untyped {
            atom.cast(Type::Double)
        } else {
            Ok(atom)
        }
    };
    let atoms = call.atoms(0)?.into_iter().map(typed).collect::<Outcome<Vec<_>>>()?;
    let Some(mut result) = atoms.first().cloned() else {
        return if call.name == "sum" && !call.has(1) {
            Ok(Some(Atom::integer(0)))
        } else {
            call.optional(1, Type::Any)
        };
    };
    if matches!(call.name, "min" | "max") {
        let wanted = if call.name == "min" {
            Ordering::Less
        } else {
            Ordering::Greater
        };
        for atom in &atoms {
            call.machine.spend(result.weight())?;
            if atom.order(&result)? == Some(wanted) || atom.is_nan() {
                result = atom.clone();
            }
        }
        let widest = [Type::Double, Type::Float]
            .into_iter()
            .find(|kind| atoms.iter().any(|it| it.kind() == *kind));
        return result.cast(widest.unwrap_or(result.kind())).map(Some);
    }
    if !result.kind().is_numeric() && !matches!(result.kind(), Type::DayTime | Type::YearMonth) {
        return Err(format!("{} cannot be added up", result.describe()));
    }
    for atom in &atoms[1..] {
        call.machine.spend(result.weight())?;
        result = Arithmetic::Add.apply(result, atom.clone())?;
    }
    if call.name == "avg" {
        Arithmetic::Divide.apply(result, Atom::count(atoms.len())).map(Some)
    } else {
        Ok(Some(result))
    }
}
