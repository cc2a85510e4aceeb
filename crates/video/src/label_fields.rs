//! Which labels are copied to which fields of interval documents and reports.

use crate::wire::Label;

/// Strings that an interval document copies, under their own names.
#[rustfmt::skip]
pub(crate) const INTERVAL_STRINGS: [Label; 24] = {
    use Label::*;
    [
        ViewerId, ClientId, Asset, ConnectionType, Platform, PlatformVersion, StreamType, StreamId, DeviceId, System,
        SystemVersion, DeviceName, DeviceType, DeviceModel, DeviceMaker, DeviceLocale, AdInsertionType, AppSessionId,
        AdvertisingId, LaunchType, CustomerType, PlayerSettings, TargetGroup, SerialNumber,
    ]
};

pub(crate) const INTERVAL_FLAGS: [Label; 5] =
    [Label::Live, Label::AdInsertion, Label::RestartEligible, Label::BitrateCapping, Label::LiveAuthzCache];

/// Strings that a report copies, each with the name of its field.
pub(crate) const REPORT_STRINGS: [(&str, Label); 23] = [
    ("viewerId", Label::ViewerId),
    ("asset", Label::Asset),
    ("platform", Label::Platform),
    ("platform_version", Label::PlatformVersion),
    ("strmt", Label::StreamType),
    ("stream_id", Label::StreamId),
    ("device_id", Label::DeviceId),
    ("device_os", Label::System),
    ("device_os_version", Label::SystemVersion),
    ("device_model", Label::DeviceModel),
    ("device_manufacturer", Label::DeviceMaker),
    ("device_hardware_type", Label::DeviceType),
    ("device_local", Label::DeviceLocale),
    ("device_ad_id", Label::AdvertisingId),
    ("serial_number", Label::SerialNumber),
    ("connection_type", Label::ConnectionType),
    ("app_session_id", Label::AppSessionId),
    ("launch_type", Label::LaunchType),
    ("start_type", Label::StartType),
    ("customer_type", Label::CustomerType),
    ("player_settings", Label::PlayerSettings),
    ("target_group", Label::TargetGroup),
    ("profile_id", Label::ProfileId),
];

pub(crate) const REPORT_FLAGS: [(&str, Label); 4] = [
    ("isDai", Label::AdInsertion),
    ("restart_eligible", Label::RestartEligible),
    ("bitrate_capping", Label::BitrateCapping),
    ("live_authz_cache", Label::LiveAuthzCache),
];
