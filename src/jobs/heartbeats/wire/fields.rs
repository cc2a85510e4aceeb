//! The fields of a heartbeat, by their names on the wire.

/// A field that changes from one heartbeat of a session to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Volatile {
    Sequence,
    Age,
    State,
    Bitrate,
    FrameRate,
    PlayHead,
    Events,
    /// Known to change, and feeds no result.
    Unused,
}

impl Volatile {
    #[inline(always)]
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"hbseq" => Self::Sequence,
            b"st" => Self::Age,
            b"ps" => Self::State,
            b"br" => Self::Bitrate,
            b"afps" => Self::FrameRate,
            b"pht" => Self::PlayHead,
            b"sevs" | b"sves" | b"evs" => Self::Events,
            b"bl" | b"isAdPlaying" | b"timestamp" => Self::Unused,
            _ => return None,
        })
    }
}

/// The type of a [`Label`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Integer,
    Decimal,
    Flag,
    Text,
}

macro_rules! labels {
    ($($label:ident: $kind:ident = $name:literal $(| $alias:literal)*,)*) => {
        /// A field that mostly stays the same throughout a session.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Label {
            $($label,)*
        }

        impl Label {
            pub(super) const ALL: &[Self] = &[$(Self::$label,)*];

            #[inline]
            pub(super) fn named(name: &str) -> Option<Self> {
                match name {
                    $($name $(| $alias)* => Some(Self::$label),)*
                    _ => None,
                }
            }

            /// Its main name on the wire.
            pub(crate) const fn name(self) -> &'static str {
                match self {
                    $(Self::$label => $name,)*
                }
            }

            pub(super) fn kind(self) -> Kind {
                match self {
                    $(Self::$label => Kind::$kind,)*
                }
            }
        }
    };
}

labels! {
    SessionId: Integer = "sid",
    ViewerId: Text = "vid",
    SessionStart: Decimal = "sst",
    ContentLength: Integer = "cl",
    ClientId: Text = "cid",
    ProfileId: Text = "ppid",
    Asset: Text = "an",
    Url: Text = "url",
    StreamId: Text = "streamID",
    StreamType: Text = "strmt",
    Live: Flag = "lv",
    Platform: Text = "pt",
    PlatformVersion: Text = "ptv",
    ConnectionType: Text = "ct",
    Address: Text = "ip",
    Latitude: Decimal = "lat",
    Longitude: Decimal = "long",
    DeviceId: Text = "did",
    SerialNumber: Text = "serialNumber",
    AdvertisingId: Text = "deviceAdID" | "daid",
    System: Text = "os",
    SystemVersion: Text = "osVer",
    DeviceName: Text = "dn",
    DeviceType: Text = "dt",
    DeviceModel: Text = "dm",
    DeviceMaker: Text = "dmfg",
    DeviceLocale: Text = "dl",
    AdInsertion: Flag = "isDai",
    AdInsertionType: Text = "daiType",
    AppSessionId: Text = "appSessionID" | "appSid",
    LaunchType: Text = "launchType" | "lt",
    StartType: Text = "startType",
    CustomerType: Text = "customerType",
    PlayerSettings: Text = "playerSettings",
    TargetGroup: Text = "targetGroup",
    RestartEligible: Flag = "isRestartEligible",
    BitrateCapping: Flag = "bitrateCapping",
    LiveAuthzCache: Flag = "liveAuthzCache",
}
