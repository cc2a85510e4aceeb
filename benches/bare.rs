//! An axum server that answers every request with 204 and does nothing else: the yardstick of the
//! NGSI receiver and of the collector. `scripts/bench ngsi` and `scripts/bench players` run it.

use std::net::SocketAddr;

use axum::http::StatusCode;

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let Some(address) = std::env::args().find_map(|word| word.parse::<SocketAddr>().ok()) else {
        eprintln!("usage: bare 127.0.0.1:PORT");
        return Ok(());
    };
    let listener = tokio::net::TcpListener::bind(address).await?;
    eprintln!("receiving notifications at http://{}/", listener.local_addr()?);
    axum::serve(listener, axum::Router::new().route("/notify", axum::routing::post(async || StatusCode::NO_CONTENT)))
        .await
}
