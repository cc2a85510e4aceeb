//! The API of `systole serve`.
//!
//! | Route | Answers |
//! |---|---|
//! | `GET /api/v1/jobs` | [`types::JobList`] |
//! | `GET /api/v1/jobs/{group}/runs` | [`types::RunList`] |
//! | `POST /api/v1/jobs/{group}/runs` | 202 and a [`types::Run`]. The body is empty or [`types::Dates`] |
//! | `GET /api/v1/runs/{id}` | [`types::Run`] |
//! | `DELETE /api/v1/runs/{id}` | 202 and a [`types::Run`] |
//!
//! The modules `dashboard` and `insight` each add `routes() -> Router<Service>`, which are merged behind the
//! guards. `insight` also has `document() -> utoipa::openapi::OpenApi`, and `Handles`, of which each group has one.

mod answer;
pub(crate) mod types;

pub(crate) use answer::{Json, Refusal};
