//! The declarations before a query's body.

use super::{Parsed, Parser, unsupported};
use crate::Problem;
use crate::query::ast::{Expr, Function, Module, Slot, Typing};
use std::collections::BTreeMap;

const REFUSED: [[&str; 2]; 13] = [
    ["import", "module"],
    ["import", "schema"],
    ["module", "namespace"],
    ["declare", "default"],
    ["declare", "base-uri"],
    ["declare", "construction"],
    ["declare", "ordering"],
    ["declare", "copy-namespaces"],
    ["declare", "decimal-format"],
    ["declare", "context"],
    ["declare", "option"],
    ["declare", "updating"],
    ["declare", "%"],
];

impl<'a> Parser<'a> {
    pub(super) fn module(&mut self) -> Parsed<Module> {
        let mut globals = Vec::new();
        let mut functions = BTreeMap::new();
        if self.eat_all(&["xquery", "version"]) {
            let at = self.skip();
            let version = self.string()?;
            if !["1.0", "3.0", "3.1"].contains(&version.as_str()) {
                return Err(unsupported(at, "this version of XQuery"));
            }
            if self.eat("encoding") {
                self.string()?;
            }
            self.expect(";")?;
        }
        loop {
            let at = self.skip();
            if self.eat_all(&["declare", "variable"]) {
                globals.push(self.global()?);
            } else if self.eat_all(&["declare", "function"]) {
                let (number, function) = self.function()?;
                if functions.insert(number, function).is_some() {
                    return Err(Problem::at(at, "this function is declared twice"));
                }
            } else if self.eat_all(&["declare", "namespace"]) {
                self.namespace()?;
            } else if self.eat_all(&["declare", "boundary-space", "preserve"]) {
                self.keeps_boundary_space = true;
            } else if let Some([first, second]) = REFUSED.into_iter().find(|words| self.sees(words)) {
                return Err(unsupported(at, &format!("`{first} {second}`")));
            } else if !self.eat_all(&["declare", "boundary-space", "strip"]) {
                break;
            }
            self.expect(";")?;
        }
        let body = self.expression()?;
        if self.skip() < self.text.len() {
            return Err(self.expected("an operator or the end of the query"));
        }
        let mut mentioned = self.functions.iter();
        if let Some(((name, arity), (_, at))) = mentioned.find(|(_, (number, _))| !functions.contains_key(number)) {
            return Err(Problem::at(
                *at,
                format!("no function `{name}` with {arity} argument(s) is declared"),
            ));
        }
        let functions = functions.into_values().collect();
        Ok(Module {
            globals,
            functions,
            body,
            slots: self.slots,
            reads_clock: self.reads_clock,
        })
    }

    fn namespace(&mut self) -> Parsed<()> {
        let at = self.skip();
        let prefix = self.name()?;
        self.expect("=")?;
        let address = self.string()?;
        self.bind_prefix(at, prefix, &address)
    }

    pub(super) fn bind_prefix(&mut self, at: usize, prefix: &'a str, address: &str) -> Parsed<()> {
        let usual = match prefix {
            "xs" => "http://www.w3.org/2001/XMLSchema",
            "fn" => "http://www.w3.org/2005/xpath-functions",
            _ => address,
        };
        if address != usual {
            return Err(unsupported(at, &format!("another meaning for the prefix `{prefix}`")));
        }
        self.prefixes.push(prefix);
        Ok(())
    }

    fn global(&mut self) -> Parsed<(Slot, Expr)> {
        let name = self.variable_name()?;
        let declared = self.declared_type()?;
        if self.sees(&["external"]) {
            return Err(unsupported(self.at, "an external variable"));
        }
        self.expect(":=")?;
        let value = super::types::typed(self.single()?, Typing::Treat, declared);
        Ok((self.declare(name), value))
    }

    fn function(&mut self) -> Parsed<(usize, Function)> {
        let at = self.skip();
        let name = self.name()?;
        if !self.is_own_function(name) {
            return Err(Problem::at(
                at,
                "the name of a declared function needs a prefix such as `local:`",
            ));
        }
        let scope = self.scope.len();
        let first = self.slots;
        let mut parameters = Vec::new();
        self.expect("(")?;
        while !self.eat(")") {
            if !parameters.is_empty() {
                self.expect(",")?;
            }
            let name = self.variable_name()?;
            self.declare(name);
            parameters.push(self.declared_type()?);
        }
        let result = self.declared_type()?;
        if self.sees(&["external"]) {
            return Err(unsupported(self.at, "an external function"));
        }
        self.expect("{")?;
        let body = super::types::typed(self.until("}")?, Typing::Convert, result);
        self.scope.truncate(scope);
        let number = self.function_number(at, name, parameters.len());
        Ok((
            number,
            Function {
                parameters,
                slots: first..self.slots,
                body,
            },
        ))
    }

    pub(super) fn is_own_function(&self, name: &str) -> bool {
        name.split_once(':')
            .is_some_and(|(prefix, _)| !["fn", "xs"].contains(&prefix) && self.prefixes.contains(&prefix))
    }

    /// A function may be called before it is declared.
    pub(super) fn function_number(&mut self, at: usize, name: &'a str, arity: usize) -> usize {
        let next = self.functions.len();
        self.functions.entry((name, arity)).or_insert((next, at)).0
    }
}
