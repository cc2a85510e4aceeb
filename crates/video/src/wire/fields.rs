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
    pub(super) const fn named(name: &[u8]) -> Option<Self> {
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

    /// The field whose usual name `text` begins with, in quotes and with a colon, and the length of that.
    ///
    /// Players send fields in any order, so a branch on the name is mostly mispredicted. This takes none.
    #[inline(always)]
    pub(super) fn leading(text: &[u8]) -> Option<(Self, usize)> {
        let word = u64::from_le_bytes(*text.first_chunk()?);
        let UsualName { spelling, length, field } = USUAL[UsualName::slot(word)];
        (word << (64 - 8 * length) == spelling).then_some((field, length.into()))
    }
}

/// Whether a heartbeat's field of this name changes from one to the next.
pub(crate) fn is_measurement(name: &[u8]) -> bool {
    Volatile::named(name).is_some()
}

/// A name of up to five letters.
#[derive(Clone, Copy)]
struct UsualName {
    /// With its quotes and colon, in the high bytes.
    spelling: u64,
    length: u8,
    field: Volatile,
}

impl UsualName {
    /// Goes by the first two letters.
    #[inline(always)]
    const fn slot(word: u64) -> usize {
        ((word >> 8) + 3 * (word >> 16)) as usize % 32
    }
}

static USUAL: [UsualName; 32] = {
    let mut table = [UsualName { spelling: 1, length: 1, field: Volatile::Unused }; _];
    let mut names: &[&[u8]] = &[b"hbseq", b"st", b"ps", b"br", b"afps", b"pht", b"bl", b"sevs"];
    while let [name, later @ ..] = names {
        let mut bytes = [b'"'; 8];
        bytes.split_at_mut(1).1.split_at_mut(name.len()).0.copy_from_slice(name);
        bytes[name.len() + 2] = b':';
        let word = u64::from_le_bytes(bytes);
        let length = name.len() as u8 + 3;
        assert!(table[UsualName::slot(word)].length == 1, "two names share a slot");
        let field = Volatile::named(name).unwrap();
        table[UsualName::slot(word)] = UsualName { spelling: word << (64 - 8 * length), length, field };
        names = later;
    }
    table
};

/// The type of a [`Label`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LabelKind {
    Integer,
    Measurement,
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
            pub(crate) fn named(name: &[u8]) -> Option<Self> {
                match name {
                    $(_ if name == $name.as_bytes() $(|| name == $alias.as_bytes())* => Some(Self::$label),)*
                    _ => None,
                }
            }

            /// Its main name on the wire.
            pub(crate) const fn name(self) -> &'static str {
                match self {
                    $(Self::$label => $name,)*
                }
            }

            pub(super) fn kind(self) -> LabelKind {
                match self {
                    $(Self::$label => LabelKind::$kind,)*
                }
            }
        }
    };
}

labels! {
    SessionId: Integer = "sid",
    ViewerId: Text = "vid",
    SessionStart: Decimal = "sst",
    ContentLength: Measurement = "cl",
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
