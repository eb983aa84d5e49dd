//! Finds the triggers that a tree expects.

use super::Tree;
use cel::IdedExpr;
use cel::common::ast::{Expr, LiteralValue, operators};
use cel::parser::Parser;

const TRIGGER: &str = "trigger";

impl Tree {
    /// The texts that its conditions compare `trigger` with, for a list that a person picks from.
    pub fn triggers(&self) -> Vec<String> {
        let mut texts = Vec::new();
        let conditions = self.rules.iter().filter_map(|rule| rule.when.as_ref());
        for when in conditions.filter(|when| when.reads().iter().any(|name| name == TRIGGER)) {
            let source = when.to_string();
            if let Ok(Ok(tree)) = std::panic::catch_unwind(|| Parser::new().enable_optional_syntax(true).parse(&source))
            {
                search(&tree, &mut texts);
            }
        }
        let mut seen = std::collections::BTreeSet::new();
        texts.retain(|text| seen.insert(text.clone()));
        texts
    }
}

fn search(tree: &IdedExpr, texts: &mut Vec<String>) {
    let Expr::Call(call) = &tree.expr else { return };
    let compares = [operators::EQUALS, operators::NOT_EQUALS, operators::IN].contains(&call.func_name.as_str());
    match &call.args[..] {
        [left, right] if compares && is_trigger(left) => gather(right, texts),
        [left, right] if compares && is_trigger(right) => gather(left, texts),
        arguments => arguments.iter().for_each(|argument| search(argument, texts)),
    }
}

fn is_trigger(tree: &IdedExpr) -> bool {
    match &tree.expr {
        Expr::Ident(name) => name == TRIGGER,
        Expr::Call(call) => call.func_name == "string" && call.args.iter().any(is_trigger),
        _ => false,
    }
}

fn gather(tree: &IdedExpr, texts: &mut Vec<String>) {
    match &tree.expr {
        Expr::Literal(LiteralValue::String(text)) => texts.push(text.inner().to_owned()),
        Expr::List(list) => list.elements.iter().for_each(|item| gather(item, texts)),
        // An imported word without quotes is a field if there is one, and otherwise text.
        Expr::Call(call) if call.func_name == "orValue" => call.args.iter().for_each(|text| gather(text, texts)),
        _ => {}
    }
}
