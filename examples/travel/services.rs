//! The HTTP services behind mesh-http.yaml, in one process.
//!
//!     cargo run --example travel-services

use axum::extract::{Path, Query, State};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// By idempotency key, so that a repeated request books nothing more.
type Bookings = Arc<Mutex<HashMap<String, Value>>>;
type Answer = Result<Json<Value>, (StatusCode, Json<Value>)>;

#[tokio::main]
pub async fn main() -> std::io::Result<()> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:7490").await?;
    println!("The travel services are on http://{}", listener.local_addr()?);
    axum::serve(listener, router()).await
}

pub fn router() -> Router {
    Router::new()
        .route("/airline/bookings", post(book_flight))
        .route("/grand/{city}/rooms", post(book_room))
        .route("/apartments", post(let_apartment))
        .route("/tourism/sights", get(sights))
        .route("/tourism/events", get(events))
        .route("/rentals/{vehicle}", put(rent))
        .route("/box-office", post(buy_tickets))
        .with_state(Bookings::default())
}

fn header(headers: &HeaderMap, name: &str) -> String {
    headers
        .get(name)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
        .into()
}

fn number(request: &Value, field: &str) -> f64 {
    request[field].as_f64().unwrap_or(1.0)
}

async fn book_flight(State(bookings): State<Bookings>, headers: HeaderMap, Json(request): Json<Value>) -> Answer {
    if request["destination"] == "Atlantis" {
        let refusal = json!({"type": "no_flight", "message": "nothing flies there"});
        return Err((StatusCode::UNPROCESSABLE_ENTITY, Json(refusal)));
    }
    let mut bookings = bookings.lock().expect("no handler panics");
    let new = json!({"flight": format!("SS{}", 101 + bookings.len()), "fare": 420});
    Ok(Json(
        bookings
            .entry(header(&headers, "idempotency-key"))
            .or_insert(new)
            .clone(),
    ))
}

/// The Grand in Venice is closed, so the community turns to its next member.
async fn book_room(Path(city): Path<String>, Json(request): Json<Value>) -> Answer {
    let district = match city.as_str() {
        "Venice" => return Err((StatusCode::SERVICE_UNAVAILABLE, Json(Value::Null))),
        "Amsterdam" | "Copenhagen" => "centre",
        _ => "airport",
    };
    Ok(Json(
        json!({"name": format!("Grand {city}"), "district": district, "price": number(&request, "nights") * 95.5}),
    ))
}

async fn let_apartment(Json(request): Json<Value>) -> Json<Value> {
    let address = format!("1 Canal Street, {}", request["town"].as_str().unwrap_or_default());
    Json(json!({"address": address, "rent": number(&request, "weeks") * 500.0}))
}

async fn sights(Query(query): Query<HashMap<String, String>>) -> Json<Value> {
    let city = query.get("city").cloned().unwrap_or_default();
    Json(json!({"district": "centre", "names": [format!("{city} Museum"), "Old Town"]}))
}

async fn events(Query(query): Query<HashMap<String, String>>) -> Json<Value> {
    let city = query.get("city").cloned().unwrap_or_default();
    Json(
        json!([{"name": "Night market", "prepurchase": false}, {"name": format!("{city} Opera"), "prepurchase": true}]),
    )
}

async fn rent(Path(vehicle): Path<String>, Json(request): Json<Value>) -> Json<Value> {
    let rate = if vehicle == "bike" { 12.0 } else { 55.0 };
    Json(json!({"vehicle": vehicle, "price": number(&request, "days") * rate}))
}

async fn buy_tickets(headers: HeaderMap, Json(events): Json<Vec<Value>>) -> StatusCode {
    let seat = |event: &Value| format!("{}, row F", event["name"].as_str().unwrap_or_default());
    let tickets = json!({"seats": events.iter().map(seat).collect::<Value>(), "price": events.len() * 80}).to_string();
    let Ok(callback) = http::Request::post(header(&headers, "selfserv-callback")).body(tickets) else {
        return StatusCode::BAD_REQUEST;
    };
    tokio::spawn(async move {
        let client = Client::builder(TokioExecutor::new()).build_http::<String>();
        // The node may be away for a while. Any answer but 429 or 5xx is final.
        for _ in 0..200 {
            tokio::time::sleep(Duration::from_millis(300)).await;
            let status = client
                .request(callback.clone())
                .await
                .map(|response| response.status().as_u16());
            if status.is_ok_and(|status| status != 429 && status < 500) {
                break;
            }
        }
    });
    StatusCode::ACCEPTED
}
