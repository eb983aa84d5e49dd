//! Where selfserv's CEL differs from the library's: ints and doubles mix, maps iterate in key order
//! (several nodes may evaluate one guard, and must agree), and work is bounded.

use super::cel_calls::WrittenCall;
use super::cel_functions;
use crate::source::closest;
use cel::common::ast::{CallExpr, EntryExpr, Expr, operators};
use cel::common::functions::Function;
use cel::common::types::{CelDouble, CelInt, CelList, CelMap, CelUInt, DYN_TYPE};
use cel::common::value::{CowVal, Val};
use cel::{Context, Env, ExecutionError, IdedExpr, extensions, parser::Parser};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, LazyLock};

const MAX_TREE_DEPTH: usize = 100;
/// How many items the macros of one expression (`map`, `filter`, `all`, …) may visit together.
const MAX_ITERATIONS: usize = 2_000_000;
/// The longest list or text that `+` may build.
const MAX_JOINED: i64 = super::MAX_VALUE_BYTES as i64 * 2;

const ITEMS: &str = "@items";
const TYPE_NAMES: [&str; 10] = [
    "bool",
    "bytes",
    "double",
    "int",
    "list",
    "map",
    "null_type",
    "string",
    "type",
    "uint",
];
/// Offered in hints. The library decides which functions exist.
const COMMON_FUNCTIONS: [&str; 25] = [
    "size",
    "has",
    "string",
    "int",
    "double",
    "bool",
    "timestamp",
    "duration",
    "contains",
    "startsWith",
    "endsWith",
    "matches",
    "map",
    "filter",
    "all",
    "exists",
    "join",
    "split",
    "replace",
    "trim",
    "substring",
    "lowerAscii",
    "upperAscii",
    "orValue",
    "sort",
];

pub(super) type Outcome<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

macro_rules! arithmetic {
    ($operator:expr, $name:literal, $capability:ident, $method:ident) => {{
        fn apply<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
            let (left, right) = operands(arguments)?;
            if let (operators::MODULO, Some(left), Some(right)) = (
                $operator,
                left.downcast_ref::<CelDouble>(),
                right.downcast_ref::<CelDouble>(),
            ) {
                return Ok(CowVal::owned(CelDouble::from(left.inner() % right.inner())));
            }
            let unfit = || {
                let left = left.get_type().name();
                let right = right.get_type().name();
                problem(format!(
                    "`{}` does not apply to {left} and {right}",
                    $operator.trim_matches('_')
                ))
            };
            match left.$capability().ok_or_else(unfit)?.$method(right.as_ref()) {
                Ok(value) => Ok(CowVal::Owned(value.into_owned())),
                Err(ExecutionError::UnsupportedBinaryOperator(..) | ExecutionError::NoSuchOverload(_)) => Err(unfit()),
                Err(other) => Err(other),
            }
        }
        ($operator, $name, apply as Function)
    }};
}

static ARITHMETIC: [(&str, &str, Function); 5] = [
    arithmetic!(operators::ADD, "@add", as_adder, add),
    arithmetic!(operators::SUBSTRACT, "@subtract", as_subtractor, sub),
    arithmetic!(operators::MULTIPLY, "@multiply", as_multiplier, mul),
    arithmetic!(operators::DIVIDE, "@divide", as_divider, div),
    arithmetic!(operators::MODULO, "@remainder", as_modder, modulo),
];

static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    let mut declare = || {
        for extension in [
            extensions::strings,
            extensions::lists,
            extensions::math,
            extensions::encoders,
        ] {
            env.add_extension(extension)?;
        }
        for (_, name, function) in ARITHMETIC {
            env.add_overload(name, name, vec![DYN_TYPE, DYN_TYPE], function)?;
        }
        cel_functions::declare(&mut env)?;
        env.add_overload(ITEMS, ITEMS, vec![DYN_TYPE], items)
    };
    declare().expect("the declarations are fixed and distinct");
    Arc::new(env)
});

thread_local! {
    // The library's functions are plain pointers, with nowhere else to count.
    static ITERATIONS: Cell<usize> = const { Cell::new(0) };
}

pub(super) fn parser() -> Parser {
    ENV.parser().enable_optional_syntax(true).max_recursion_depth(32)
}

pub(super) fn context() -> Context<'static, 'static> {
    Context::with_env(ENV.clone())
}

/// The value, and the effort that it took.
pub(super) fn evaluate(tree: &IdedExpr, context: &Context) -> (Result<cel::Value, String>, usize) {
    ITERATIONS.set(0);
    let outcome = match panic::catch_unwind(AssertUnwindSafe(|| context.resolve(tree))) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(ExecutionError::InternalError(cause))) => Err(cause),
        Ok(Err(ExecutionError::NoSuchOverload(call)))
            if call.argument_types().first().is_some_and(|it| it == "null_type") =>
        {
            Err("it uses a value that is null, as a variable is until it is written".into())
        }
        Ok(Err(ExecutionError::NoSuchKey(key))) => Err(format!("there is no field `{key}`")),
        Ok(Err(ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_))) => {
            Err("division by zero".into())
        }
        Ok(Err(other)) => Err(other.to_string()),
        Err(_) => Err("the CEL library cannot handle these values".into()),
    };
    (outcome, ITERATIONS.get() * 16)
}

pub(super) fn problem(cause: String) -> ExecutionError {
    ExecutionError::InternalError(cause)
}

fn size(value: &dyn Val) -> i64 {
    value.as_sizer().map_or(0, |sizer| *sizer.size().inner())
}

/// Brings two numbers to one type.
fn operands<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Result<(CowVal<'b, 'v>, CowVal<'b, 'v>), ExecutionError> {
    let [left, right] = <[_; 2]>::try_from(arguments).map_err(|_| ExecutionError::MissingArgumentOrTarget)?;
    if size(left.as_ref()) + size(right.as_ref()) > MAX_JOINED {
        return Err(problem("the joined value is too long".into()));
    }
    let widen = |value: CowVal<'b, 'v>, other: &dyn Val| {
        let int = value.downcast_ref::<CelInt>();
        let unsigned = value.downcast_ref::<CelUInt>();
        let int = int.map(|int| *int.inner());
        let unsigned = unsigned.map(|unsigned| *unsigned.inner());
        if other.downcast_ref::<CelDouble>().is_some() {
            let double = int.map(|int| int as f64).or(unsigned.map(|unsigned| unsigned as f64));
            return double.map_or(value, |double| CowVal::owned(CelDouble::from(double)));
        }
        match (int.map(u64::try_from), other.downcast_ref::<CelUInt>()) {
            (Some(Ok(unsigned)), Some(_)) => CowVal::owned(CelUInt::from(unsigned)),
            _ => value,
        }
    };
    let left = widen(left, right.as_ref());
    let right = widen(right, left.as_ref());
    Ok((left, right))
}

/// What a macro iterates over.
fn items<'b, 'v>(mut arguments: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let range = arguments.pop().ok_or(ExecutionError::MissingArgumentOrTarget)?;
    ITERATIONS.set(ITERATIONS.get() + size(range.as_ref()) as usize);
    if ITERATIONS.get() > MAX_ITERATIONS {
        return Err(problem(format!("it visits more than {MAX_ITERATIONS} items")));
    }
    let Some(map) = range.downcast_ref::<CelMap>() else {
        return Ok(range);
    };
    let mut keys: Vec<_> = map.inner().keys().collect();
    keys.sort();
    Ok(CowVal::owned(CelList::from(
        keys.into_iter()
            .map(|key| key.inner().clone_as_boxed())
            .collect::<Vec<_>>(),
    )))
}

pub(super) struct Unsupported {
    pub message: String,
    pub hint: String,
    /// What to point at, if anything.
    pub word: String,
}

pub(super) struct Uses {
    /// What an expression reads: each a variable, then fields in it.
    pub paths: Vec<Vec<String>>,
    /// In the order that they are written.
    pub calls: Vec<WrittenCall>,
}

/// Rewrites a parsed expression into this dialect.
pub(super) fn adapt(tree: &mut IdedExpr) -> Result<Uses, Unsupported> {
    let mut adapter = Adapter::default();
    adapter.visit(tree, 0)?;
    // `list` and `map` make good variable names, so they mean types only beside `type(…)`.
    let is_type = |name: &String| adapter.compares_types && TYPE_NAMES.contains(&name.as_str());
    let paths = adapter
        .reads
        .iter()
        .filter(|path| !is_type(&path[0]))
        .cloned()
        .collect();
    Ok(Uses {
        paths,
        calls: adapter.calls.into_values().collect(),
    })
}

#[derive(Default)]
struct Adapter {
    reads: BTreeSet<Vec<String>>,
    /// By the numbers that the parser gave them.
    calls: BTreeMap<u64, WrittenCall>,
    bound: Vec<String>,
    compares_types: bool,
}

impl Adapter {
    fn visit(&mut self, tree: &mut IdedExpr, depth: usize) -> Result<(), Unsupported> {
        let refuse = |message: &str, hint: &str| Unsupported {
            message: message.into(),
            hint: hint.into(),
            word: "".into(),
        };
        let too_deep = || {
            refuse(
                "the expression is nested too deeply",
                "compute its parts in `set` states",
            )
        };
        if depth > MAX_TREE_DEPTH {
            return Err(too_deep());
        }
        let depth = depth + 1;
        if let Some(path) = field_path(tree).filter(|path| path.len() + depth <= MAX_TREE_DEPTH) {
            if !self.bound.contains(&path[0]) {
                self.reads.insert(path);
            }
            return Ok(());
        }
        match &mut tree.expr {
            Expr::Unspecified | Expr::Literal(_) => {}
            Expr::Struct(_) => return Err(refuse("there are no message types", "write a map, as in `{'a': 1}`")),
            Expr::Ident(_) => return Err(too_deep()),
            Expr::Select(select) => self.visit(&mut select.operand, depth)?,
            Expr::Call(call) => self.call(tree.id, call, depth)?,
            Expr::List(list) => list
                .elements
                .iter_mut()
                .try_for_each(|element| self.visit(element, depth))?,
            Expr::Map(map) => {
                for entry in &mut map.entries {
                    if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                        self.visit(&mut entry.key, depth)?;
                        self.visit(&mut entry.value, depth)?;
                    }
                }
            }
            Expr::Comprehension(loop_) => {
                self.visit(&mut loop_.iter_range, depth)?;
                self.visit(&mut loop_.accu_init, depth)?;
                let args = vec![std::mem::take(&mut loop_.iter_range)];
                loop_.iter_range.expr = Expr::Call(CallExpr {
                    func_name: ITEMS.into(),
                    target: None,
                    args,
                });
                let outer = self.bound.len();
                self.bound.extend([loop_.iter_var.clone(), loop_.accu_var.clone()]);
                self.bound.extend(loop_.iter_var2.clone());
                for part in [&mut loop_.loop_cond, &mut loop_.loop_step, &mut loop_.result] {
                    self.visit(part, depth)?;
                }
                self.bound.truncate(outer);
            }
        }
        Ok(())
    }

    fn call(&mut self, id: u64, call: &mut CallExpr, depth: usize) -> Result<(), Unsupported> {
        call.args
            .iter_mut()
            .try_for_each(|argument| self.visit(argument, depth))?;
        let name = &call.func_name;
        if let Some((_, mixed, _)) = ARITHMETIC.iter().find(|(operator, ..)| operator == name) {
            // The library appends to a macro's accumulator in place, if it can recognise the `+`.
            let first = call.args.first().map(|first| &first.expr);
            if !matches!(first, Some(Expr::Ident(name)) if name.starts_with('@')) {
                call.func_name = (*mixed).into();
            }
            return Ok(());
        }
        self.compares_types |= name == "type";
        if let Some(target) = &mut call.target {
            if let Expr::Ident(space) = &target.expr {
                let qualified = format!("{space}.{name}");
                if is_declared(&qualified, false) {
                    self.calls.insert(id, WrittenCall::new(qualified, false, call));
                    return Ok(());
                }
            }
            self.visit(target, depth)?;
        }
        if !name.starts_with(char::is_alphabetic) {
            return Ok(());
        }
        if is_declared(name, call.target.is_some()) {
            self.calls
                .insert(id, WrittenCall::new(name.clone(), call.target.is_some(), call));
            cel_functions::redirect(call);
            return Ok(());
        }
        let hint = match closest(name, COMMON_FUNCTIONS) {
            _ if ["len", "length", "count"].contains(&name.as_str()) => "did you mean `size`?".into(),
            Some(meant) if meant != name => format!("did you mean `{meant}`?"),
            Some(_) => "check its arguments, and whether it is written `f(x)` or `x.f()`".into(),
            None => format!("the usual ones are {}", COMMON_FUNCTIONS.join(", ")),
        };
        Err(Unsupported {
            message: format!("there is no function `{name}` to call like this"),
            hint,
            word: name.clone(),
        })
    }
}

/// The library cannot be asked, but a call tells an unknown name from wrong arguments.
fn is_declared(name: &str, as_method: bool) -> bool {
    let target = as_method.then(|| {
        Box::new(IdedExpr {
            id: 0,
            expr: Expr::List(Default::default()),
        })
    });
    let probe = IdedExpr {
        id: 0,
        expr: Expr::Call(CallExpr {
            func_name: name.into(),
            target,
            args: Vec::new(),
        }),
    };
    !matches!(context().resolve(&probe), Err(ExecutionError::UndeclaredReference(_)))
}

/// `a.b.c` as its three names.
fn field_path(mut tree: &IdedExpr) -> Option<Vec<String>> {
    let mut path = Vec::new();
    while let Expr::Select(select) = &tree.expr {
        path.push(select.field.clone());
        tree = &select.operand;
    }
    let Expr::Ident(variable) = &tree.expr else { return None };
    path.push(variable.clone());
    path.reverse();
    Some(path)
}
