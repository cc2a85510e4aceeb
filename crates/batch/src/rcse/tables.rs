//! The stage tables: their columns, and the regime that writes each last.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType::{self, Date32, Int32, Int64, Utf8};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};

use super::regime::Regime;

/// The `natco_code` of every row.
pub(super) const NATCO: &str = "TMD";

/// A row of a small table that is held in memory.
pub(super) type TextRow<const N: usize> = [Option<String>; N];

pub(super) fn texts<const N: usize>(row: &TextRow<N>) -> [Option<&str>; N] {
    row.each_ref().map(Option::as_deref)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum StageTable {
    Client,
    Terminal,
    Software,
    Dm,
    RegDer,
    Conf,
    Active,
    InitConf,
    InitUser,
    Uau,
}

impl StageTable {
    /// Its name in SQL and in messages.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Terminal => "terminal",
            Self::Software => "software",
            Self::Dm => "dm",
            Self::RegDer => "reg_der",
            Self::Conf => "conf",
            Self::Active => "active",
            Self::InitConf => "init_conf",
            Self::InitUser => "init_user",
            Self::Uau => "uau",
        }
    }

    pub(crate) fn writer(self) -> Regime {
        match self {
            Self::Client | Self::Terminal | Self::Software | Self::Dm | Self::RegDer => Regime::Events,
            Self::Conf => Regime::Conf,
            Self::Active => Regime::ActiveUsers,
            Self::InitConf | Self::InitUser | Self::Uau => Regime::Aggregates,
        }
    }

    /// Whether no two rows may have the same `msisdn`.
    pub(crate) fn has_a_row_per_subscriber(self) -> bool {
        matches!(self, Self::Dm | Self::Conf | Self::Active)
    }

    /// The row that a dimension starts with. Other tables start with none.
    pub(crate) fn first_row(self) -> Option<&'static [Option<&'static str>]> {
        const ID: Option<&str> = Some("-999");
        const UNKNOWN: Option<&str> = Some("Unknown");
        match self {
            Self::Client => Some(&[ID, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN]),
            Self::Terminal => Some(&[ID, None, None, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN]),
            Self::Software => Some(&[ID, Some("UNKNOWN")]),
            _ => None,
        }
    }

    pub(crate) fn schema(self) -> SchemaRef {
        let fields = self.columns().iter().map(|(name, kind)| Field::new(*name, kind.clone(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    pub(crate) fn column_names(self) -> impl Iterator<Item = &'static str> {
        self.columns().iter().map(|(name, _)| *name)
    }

    fn columns(self) -> &'static [(&'static str, DataType)] {
        match self {
            Self::Client => &[
                ("rcse_client_id", Utf8),
                ("rcse_client_vendor_sdesc", Utf8),
                ("rcse_client_vendor_ldesc", Utf8),
                ("rcse_client_version_sdesc", Utf8),
                ("rcse_client_version_ldesc", Utf8),
            ],
            Self::Terminal => &[
                ("rcse_terminal_id", Utf8),
                ("tac_code", Utf8),
                ("terminal_id", Int32),
                ("rcse_terminal_vendor_sdesc", Utf8),
                ("rcse_terminal_vendor_ldesc", Utf8),
                ("rcse_terminal_model_sdesc", Utf8),
                ("rcse_terminal_model_ldesc", Utf8),
            ],
            Self::Software => &[("rcse_terminal_sw_id", Utf8), ("rcse_terminal_sw_desc", Utf8)],
            Self::Dm | Self::RegDer => &[
                ("date_id", Date32),
                ("natco_code", Utf8),
                ("msisdn", Utf8),
                ("imsi", Utf8),
                ("rcse_event_type", Utf8),
                ("rcse_subscribed_status_id", Int32),
                ("rcse_active_status_id", Int32),
                ("rcse_tc_status_id", Int32),
                ("tac_code", Utf8),
                ("rcse_version", Utf8),
                ("rcse_client_id", Utf8),
                ("rcse_terminal_id", Utf8),
                ("rcse_terminal_sw_id", Utf8),
            ],
            Self::Conf => &[
                ("date_id", Date32),
                ("natco_code", Utf8),
                ("msisdn", Utf8),
                ("rcse_tc_status_id", Int32),
                ("rcse_init_client_id", Utf8),
                ("rcse_init_terminal_id", Utf8),
                ("rcse_init_terminal_sw_id", Utf8),
                ("rcse_curr_client_id", Utf8),
                ("rcse_curr_terminal_id", Utf8),
                ("rcse_curr_terminal_sw_id", Utf8),
                ("modification_date", Date32),
            ],
            Self::Active => &[
                ("date_id", Date32),
                ("natco_code", Utf8),
                ("msisdn", Utf8),
                ("rcse_tc_status_id", Int32),
                ("rcse_curr_client_id", Utf8),
                ("rcse_curr_terminal_id", Utf8),
                ("rcse_curr_terminal_sw_id", Utf8),
            ],
            Self::InitConf => &[
                ("date_id", Date32),
                ("natco_code", Utf8),
                ("rcse_init_client_id", Utf8),
                ("rcse_init_terminal_id", Utf8),
                ("rcse_init_terminal_sw_id", Utf8),
                ("rcse_num_tc_acc", Int64),
                ("rcse_num_tc_den", Int64),
            ],
            Self::InitUser => &[
                ("date_id", Date32),
                ("natco_code", Utf8),
                ("rcse_init_client_id", Utf8),
                ("rcse_init_terminal_id", Utf8),
                ("rcse_init_terminal_sw_id", Utf8),
                ("rcse_reg_users_new", Int64),
                ("rcse_reg_users_all", Int64),
            ],
            Self::Uau => &[
                ("time_key_code", Date32),
                ("natco_key_code", Utf8),
                ("rcse_client_key_code", Utf8),
                ("rcse_terminal_key_code", Utf8),
                ("rcse_terminal_sw_key_code", Utf8),
                ("unique_users", Int64),
            ],
        }
    }
}
