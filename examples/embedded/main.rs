//! A program that embeds a node, and offers Rust functions as its services.
//!
//!     cargo run --example embedded

use selfserv_node::mesh::{Call, Mesh, Service};
use selfserv_node::{Fault, Host, Hosting, STACK_BYTES, Source, StartOptions, instance_json};
use serde_json::{Value, json};
use std::time::Duration;

const DEFINITION: &str = r#"
service: order
output: "${ quote }"
states:
  price: {call: shop/price, with: {items: "${ input.items }"}, as: quote}
"#;

async fn price(call: Call) -> Result<Value, Fault> {
    match call.request["items"].as_u64() {
        Some(items @ 1..=100) => Ok(json!({"total": items * 12})),
        _ => Err(Fault::new("bad_quantity", "an order has 1 to 100 items")),
    }
}

pub async fn order(input: &str) -> anyhow::Result<String> {
    let mut mesh = Mesh::single("shop");
    mesh.offer("shop/price", Service::function(price))?;

    // With a folder that stays, instances would outlast the program.
    let data = tempfile::tempdir()?;
    let host = Host::start(&mesh, Hosting::All, data.path()).await?;
    let node = host.node("shop").expect("the mesh has it");
    node.deploy(Source::new("order.yaml", DEFINITION.as_bytes())).await?;

    let mut options = StartOptions::default();
    options.wait = Duration::from_secs(30);
    let instance = node.start("order", input.as_bytes(), options).await?;
    host.stop().await?;
    Ok(instance_json(&instance))
}

pub fn main() -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    println!("{}", runtime.block_on(order(r#"{"items": 3}"#))?);
    Ok(())
}
