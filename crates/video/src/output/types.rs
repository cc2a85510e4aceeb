//! The types that a search index gives to the fields of interval documents and of reports.

macro_rules! field_types {
    ($($kind:literal: $($name:literal)+;)*) => { &[$($(($name, $kind),)+)*] };
}

/// Each field with its type. `a.b` is `b` within `a`. A `date` is ISO text without a zone.
pub(crate) const FIELD_TYPES: &[(&str, &str)] = field_types! {
    "date": "timestamp" "lastupdatets";
    "epoch_millis": "intervalStartTS" "sst" "eos";
    "ip": "ip";
    "long": "sid" "pd" "rbd" "crd" "pd_total" "bits" "vst" "vrt" "vrt_total" "cl" "ASN"
        "first_frame_time" "watched_time";
    "integer": "intervalLength" "seq_st" "seq_end" "vrt_count" "cl_fatal_err_cnt" "cl_nonfatal_err_cnt"
        "cl_err_detail.count" "attempt" "eop" "ebvs" "vsf" "vpf" "expired" "dma_code" "did_mm3"
        "stall_count" "partial" "retracted" "cmcd";
    "double": "rbr" "cirr" "br" "afps";
    "boolean": "lv" "isDai" "isRestartEligible" "bitrateCapping" "liveAuthzCache" "cl_err_detail.isFatal";
    "keyword": "id" "cl_err_detail.errorCode" "cdn" "pod" "hn" "Country" "State" "City" "Zip" "ASO" "isp" "dma"
        "lat" "long" "kdaVer" "vid" "cid" "an" "ct" "pt" "ptv" "strmt" "streamID" "did" "os" "osVer" "dn" "dt" "dm"
        "dmfg" "dl" "daiType" "appSessionID" "deviceAdID" "launchType" "customerType" "playerSettings" "targetGroup"
        "serialNumber" "session_id" "browser";
};

/// The same for a report, whose dates have a zone. Every other field is a keyword; so is `ip_address`, which may be a
/// hash.
pub(crate) const REPORT_FIELD_TYPES: &[(&str, &str)] = field_types! {
    "date": "start_time" "end_time";
    "long": "sid" "startup_time" "first_frame_time" "watched_time" "playing_time" "buffering_time"
        "connection_induced_rebuffering_time" "video_restart_time" "video_restart_time_total" "asn";
    "integer": "partial" "ended_status" "stall_count" "interrupts" "video_restart_count" "percentage_complete"
        "vsf" "vpf" "ebvs" "dma_code";
    "double": "average_bitrate";
    "boolean": "isDai" "restart_eligible" "bitrate_capping" "live_authz_cache";
};
