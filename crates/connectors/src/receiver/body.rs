//! Reads a request's body, within limits of size, time and memory.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

use crate::listener::Reservation;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) enum BodyError {
    TooLarge,
    Incomplete,
}

/// The whole body. One that is above `limit` is refused as soon as that is known.
pub(crate) async fn read(mut body: Incoming, limit: usize, memory: &Reservation<'_>) -> Result<Bytes, BodyError> {
    let outcome = timeout(TIMEOUT, join_frames(&mut body, limit, memory)).await.unwrap_or(Err(BodyError::Incomplete));
    if matches!(outcome, Err(BodyError::TooLarge)) {
        discard(body);
    }
    outcome
}

/// Reads a refused body in the background. To close a socket with unread bytes would reset the
/// connection, and the client might never see the answer.
pub(crate) fn discard(mut body: Incoming) {
    if !body.is_end_stream() {
        tokio::spawn(timeout(TIMEOUT, async move { while let Some(Ok(_)) = body.frame().await {} }));
    }
}

async fn join_frames(body: &mut Incoming, limit: usize, memory: &Reservation<'_>) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > limit as u64 {
        return Err(BodyError::TooLarge);
    }
    let mut joined = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame.map_err(|_| BodyError::Incomplete)?.into_data() else { continue };
        if joined.len() + data.len() > limit {
            return Err(BodyError::TooLarge);
        }
        if joined.is_empty() && body.is_end_stream() {
            // The usual body comes in one piece, and stays in the connection's own buffer.
            return Ok(data);
        }
        let before = joined.capacity();
        joined.extend_from_slice(&data);
        memory.grow(joined.capacity() - before);
    }
    Ok(joined.into())
}
