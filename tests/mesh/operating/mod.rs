//! Setting a mesh up, and keeping it.

mod deploy_files;
mod formats;
mod setting_up;
mod temporary_files;
mod tutorial;
mod upkeep;

const ORDER: &str = include_str!("../../../examples/starter/order.yaml");

fn order() -> serde_json::Value {
    serde_json::json!({"item": "teapot", "city": "Lyon", "amount": 30, "card": "4242424242424242"})
}

/// Deploys the starter's order, and runs one.
async fn takes_an_order(shop: &crate::harness::Api) {
    shop.until_ready().await;
    shop.deploy(ORDER).await;
    let answer = shop
        .post("/v1/services/order/instances?wait=60s", order().to_string())
        .await;
    assert_eq!(answer.json["output"]["parcel"], "teapot to Lyon", "{}", answer.text);
}
