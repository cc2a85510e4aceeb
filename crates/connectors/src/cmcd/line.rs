//! One report of CMCD's event mode (CTA-5004-B): a line that is a dictionary of RFC 8941.
//!
//! Unknown keys and values of the wrong type are ignored, and of a key that comes twice the last stands.
//! A number may be quoted, and one that is empty or not finite counts as absent.

use std::borrow::Cow;
use std::sync::LazyLock;

use percent_encoding::{percent_decode_str, percent_encode_byte};
use regex::bytes::{Captures, Regex};
use sfv::visitor::{
    BareItemVisitor, DictionaryVisitor, EntryVisitor, Ignored, InnerListVisitor, ItemVisitor, ParameterVisitor,
};
use sfv::{BareItemFromInput, KeyRef};

/// The standard's limit on `sid`, in characters.
pub const MAX_SESSION_ID: usize = 64;

/// The keys of a report that have a use, as they were sent.
#[derive(Debug, Default, PartialEq)]
pub struct CmcdLine<'a> {
    /// `sid`.
    pub session_id: Option<Cow<'a, str>>,
    /// `sn`.
    pub sequence: Option<i64>,
    /// `ts`.
    pub time: Option<i64>,
    /// `e`.
    pub event: Option<Cow<'a, str>>,
    /// `sta`.
    pub state: Option<Cow<'a, str>>,
    /// `cid`.
    pub content_id: Option<Cow<'a, str>>,
    /// `st`.
    pub stream_type: Option<Cow<'a, str>>,
    /// `ot`.
    pub object_type: Option<Cow<'a, str>>,
    /// `pb`, summed over the tracks.
    pub shown_bitrate: Option<i64>,
    /// `br`, summed over the tracks.
    pub requested_bitrate: Option<i64>,
    /// `ab`, summed over the tracks.
    pub aggregate_bitrate: Option<i64>,
    /// `msd`.
    pub start_delay: Option<i64>,
    /// `pt`.
    pub play_head: Option<i64>,
    /// `h`.
    pub host: Option<Cow<'a, str>>,
    pub url: Option<Cow<'a, str>>,
    /// `ec`.
    pub error_codes: Vec<Cow<'a, str>>,
    /// The keys with a hyphen, in lower case, and their values as text.
    pub custom: Vec<(&'a str, Cow<'a, str>)>,
}

/// The `sid` of a line, if the line can be read and has one.
pub fn session_id(line: &[u8]) -> Option<String> {
    let mut parser = Parser::default();
    let session_id = parser.parse(line).ok()?.session_id?;
    Some(session_id.into_owned())
}

/// Reads lines. It keeps buffers from one to the next.
#[derive(Clone, Default)]
pub struct Parser {
    conforming: Vec<u8>,
    repaired: Vec<u8>,
}

impl Parser {
    pub fn parse<'a>(&'a mut self, line: &'a [u8]) -> Result<CmcdLine<'a>, sfv::Error> {
        let mut line = line.trim_ascii();
        let percent_encoded = !line.is_ascii();
        // A fold has no early exit, so the compiler checks many bytes at once.
        let has_capitals = line.iter().fold(false, |found, byte| found | byte.is_ascii_uppercase());
        if percent_encoded || has_capitals {
            conform(line, percent_encoded, &mut self.conforming);
            line = &self.conforming;
        }
        parse_dictionary(line, percent_encoded).or_else(|fault| {
            self.repaired = blank_unknown_numbers(line);
            parse_dictionary(&self.repaired, percent_encoded).map_err(|_| fault)
        })
    }
}

#[inline]
fn parse_dictionary(line: &[u8], percent_encoded: bool) -> Result<CmcdLine<'_>, sfv::Error> {
    let mut visitor = LineVisitor { line: CmcdLine::default(), percent_encoded };
    sfv::Parser::new(line).parse_dictionary_with_visitor(&mut visitor)?;
    Ok(visitor.line)
}

/// RFC 8941 has no syntax for an empty value, `-Infinity` or `1e999`. This puts an empty byte sequence, which every
/// key ignores, in the place of each. `NaN` and `Infinity` need no repair, since they are tokens.
#[cold]
fn blank_unknown_numbers(line: &[u8]) -> Vec<u8> {
    // Strings are matched too, even one that does not end, so that nothing inside one is replaced.
    #[expect(clippy::expect_used, reason = "the pattern is a constant")]
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| {
        let string = r#""(?:[^"\\]|\\.)*"?"#;
        let not_finite = r"(?<before>[=( ])(?:-inf(?:inity)?|-?[0-9.]+e\+?[0-9]{3})";
        let empty = "=(?<after>,|$)";
        Regex::new(&format!("{string}|{not_finite}|{empty}")).expect("the pattern is valid")
    });
    let replace = |found: &Captures<'_>| match (found.name("before"), found.name("after")) {
        (Some(before), _) => [before.as_bytes(), b"::"].concat(),
        (_, Some(after)) => [b"=::", after.as_bytes()].concat(),
        (None, None) => found[0].to_vec(),
    };
    PATTERN.replace_all(line, replace).into_owned()
}

/// Players send two things that RFC 8941 forbids: capitals in custom keys, and text that is not ASCII.
/// This puts all but strings in lower case and, if asked, percent-encodes the strings.
fn conform(line: &[u8], percent_encode: bool, out: &mut Vec<u8>) {
    out.clear();
    let mut in_string = false;
    let mut escaped = false;
    for &byte in line {
        if !in_string {
            out.push(byte.to_ascii_lowercase());
        } else if percent_encode && (!byte.is_ascii() || byte == b'%') {
            out.extend_from_slice(percent_encode_byte(byte).as_bytes());
        } else {
            out.push(byte);
        }
        if byte == b'"' && !escaped {
            in_string = !in_string;
        }
        escaped = in_string && byte == b'\\' && !escaped;
    }
}

struct LineVisitor<'a> {
    line: CmcdLine<'a>,
    percent_encoded: bool,
}

/// Where the value of a key goes.
enum CmcdField<'v, 'a> {
    Number(&'v mut Option<i64>),
    /// The sum of the numbers in a list.
    Sum(&'v mut Option<i64>),
    String(&'v mut Option<Cow<'a, str>>),
    Token(&'v mut Option<Cow<'a, str>>),
    List(&'v mut Vec<Cow<'a, str>>),
    Custom(&'a str, &'v mut Vec<(&'a str, Cow<'a, str>)>),
}

struct FieldVisitor<'v, 'a> {
    field: CmcdField<'v, 'a>,
    percent_encoded: bool,
}

impl<'a> DictionaryVisitor<'a> for &mut LineVisitor<'a> {
    type Out = ();

    #[inline]
    fn entry(&mut self, key: &'a KeyRef) -> impl EntryVisitor<'a> {
        let line = &mut self.line;
        let mut field = match key.as_str() {
            "sid" => CmcdField::String(&mut line.session_id),
            "sn" => CmcdField::Number(&mut line.sequence),
            "ts" => CmcdField::Number(&mut line.time),
            "e" => CmcdField::Token(&mut line.event),
            "sta" => CmcdField::Token(&mut line.state),
            "cid" => CmcdField::String(&mut line.content_id),
            "st" => CmcdField::Token(&mut line.stream_type),
            "ot" => CmcdField::Token(&mut line.object_type),
            "pb" => CmcdField::Sum(&mut line.shown_bitrate),
            "br" => CmcdField::Sum(&mut line.requested_bitrate),
            "ab" => CmcdField::Sum(&mut line.aggregate_bitrate),
            "msd" => CmcdField::Number(&mut line.start_delay),
            "pt" => CmcdField::Number(&mut line.play_head),
            "h" => CmcdField::String(&mut line.host),
            "url" => CmcdField::String(&mut line.url),
            "ec" => CmcdField::List(&mut line.error_codes),
            custom if custom.contains('-') => CmcdField::Custom(custom, &mut line.custom),
            _ => return None,
        };
        field.clear();
        Some(FieldVisitor { field, percent_encoded: self.percent_encoded })
    }

    fn finish(self) {}
}

impl CmcdField<'_, '_> {
    #[inline]
    fn clear(&mut self) {
        match self {
            Self::Number(number) | Self::Sum(number) => **number = None,
            Self::String(text) | Self::Token(text) => **text = None,
            Self::List(texts) => texts.clear(),
            // Whoever reads them takes the last of a name.
            Self::Custom(..) => {}
        }
    }
}

impl<'a> EntryVisitor<'a> for FieldVisitor<'_, 'a> {
    #[inline]
    fn item(mut self) -> impl ItemVisitor<'a> {
        move |item: BareItemFromInput<'a>| self.take(item)
    }

    #[inline]
    fn inner_list(self) -> impl InnerListVisitor<'a> {
        matches!(self.field, CmcdField::Sum(_) | CmcdField::List(_)).then_some(self)
    }
}

impl<'a> InnerListVisitor<'a> for FieldVisitor<'_, 'a> {
    #[inline]
    fn item(&mut self) -> impl ItemVisitor<'a> {
        self
    }

    fn finish(self) -> impl ParameterVisitor<'a> {
        Ignored
    }
}

impl<'a> BareItemVisitor<'a> for &mut FieldVisitor<'_, 'a> {
    type Out = Ignored;

    #[inline]
    fn bare_item(self, item: BareItemFromInput<'a>) -> Ignored {
        self.take(item)
    }
}

impl<'a> FieldVisitor<'_, 'a> {
    /// Keeps an item, if it is of the field's type. Its parameters have no use.
    #[inline]
    fn take(&mut self, item: BareItemFromInput<'a>) -> Ignored {
        let encoded = self.percent_encoded;
        match &mut self.field {
            CmcdField::Number(field) => **field = number(&item),
            CmcdField::Sum(sum) => {
                if let Some(number) = number(&item).filter(|number| *number >= 0) {
                    **sum = Some(sum.unwrap_or(0).saturating_add(number));
                }
            }
            CmcdField::String(field) if item.as_string().is_some() => **field = text(item, encoded),
            CmcdField::Token(field) if item.as_token().is_some() => **field = text(item, encoded),
            CmcdField::String(_) | CmcdField::Token(_) => {}
            CmcdField::List(texts) => texts.extend(text(item, encoded)),
            CmcdField::Custom(key, pairs) => pairs.extend(text(item, encoded).map(|value| (*key, value))),
        }
        Ignored
    }
}

#[inline]
fn number(item: &BareItemFromInput<'_>) -> Option<i64> {
    match item {
        BareItemFromInput::Integer(integer) => Some((*integer).into()),
        BareItemFromInput::Decimal(decimal) => Some(f64::from(*decimal).round() as i64),
        BareItemFromInput::String(text) => {
            let number: f64 = text.as_str().trim().parse().ok()?;
            // The range of RFC 8941's integers, which also leaves out what is not finite.
            (number.abs() < 1e15).then(|| number.round() as i64)
        }
        _ => None,
    }
}

#[inline]
fn text(item: BareItemFromInput<'_>, percent_encoded: bool) -> Option<Cow<'_, str>> {
    Some(match item {
        BareItemFromInput::String(text) if percent_encoded => {
            percent_decode_str(text.as_str()).decode_utf8_lossy().into_owned().into()
        }
        BareItemFromInput::String(Cow::Borrowed(text)) => text.as_str().into(),
        BareItemFromInput::String(Cow::Owned(text)) => String::from(text).into(),
        BareItemFromInput::Token(token) => token.as_str().into(),
        BareItemFromInput::Integer(integer) => integer.to_string().into(),
        BareItemFromInput::Decimal(decimal) => decimal.to_string().into(),
        BareItemFromInput::Boolean(flag) => flag.to_string().into(),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const EXAMPLE: &str = r#"br=(500;v 32;a),cid="clip-1",e=ps,sid="5d2a",sn=5,st=v,sta=p,ts=1798711256691,v=2"#;

    #[test]
    fn a_report_gives_its_keys() {
        let expected = CmcdLine {
            requested_bitrate: Some(532),
            content_id: Some("clip-1".into()),
            event: Some("ps".into()),
            session_id: Some("5d2a".into()),
            sequence: Some(5),
            stream_type: Some("v".into()),
            state: Some("p".into()),
            time: Some(1_798_711_256_691),
            ..CmcdLine::default()
        };
        assert_eq!(Parser::default().parse(format!("{EXAMPLE}\r").as_bytes()).unwrap(), expected);
        assert_eq!(session_id(EXAMPLE.as_bytes()).as_deref(), Some("5d2a"));
    }

    #[test]
    fn values_of_the_wrong_type_are_ignored_and_the_last_of_a_key_stands() {
        let line =
            br#"sid=7,sn="five",ts=(1),sta="p",e=t,e=ps,br=1,br=("x" 9.6),ec=("a"),ec=("b" 27),msd=3,msd,x=:AA==:"#;
        let expected = CmcdLine {
            event: Some("ps".into()),
            requested_bitrate: Some(10),
            error_codes: vec!["b".into(), "27".into()],
            ..CmcdLine::default()
        };
        assert_eq!(Parser::default().parse(line).unwrap(), expected);
    }

    #[test]
    fn a_number_may_be_quoted_and_an_unknown_one_is_absent() {
        for unknown in ["", "NaN", "Infinity", "-Infinity", "1e999", "1.7976931348623157e+308", "N/A", r#""NaN""#] {
            let line = format!(r#"pt={unknown},sn="5",br=("500";v {unknown}),cid="a=,b=-inf",msd={unknown}"#);
            let expected = CmcdLine {
                sequence: Some(5),
                requested_bitrate: Some(500),
                content_id: Some("a=,b=-inf".into()),
                ..CmcdLine::default()
            };
            assert_eq!(Parser::default().parse(line.as_bytes()).unwrap(), expected, "{line}");
        }
    }

    #[test]
    fn capitals_in_keys_and_text_that_is_not_ascii_are_read() {
        let mut parser = Parser::default();
        let line = r#"cid="Café \"100%25\" \\",com.example-appVersion="3.2B",com.example-n=4,sid="A%41""#;
        let line = parser.parse(line.as_bytes()).unwrap();
        assert_eq!(line.content_id.as_deref(), Some(r#"Café "100%25" \"#));
        assert_eq!(line.session_id.as_deref(), Some("A%41"));
        assert_eq!(line.custom, [("com.example-appversion", "3.2B".into()), ("com.example-n", "4".into())]);
    }

    #[test]
    fn a_line_that_is_no_dictionary_is_refused() {
        for line in [r#"sid="open"#, "br=(1", "{}", "sn=1,,e=t", "sn=1234567890123456"] {
            assert!(Parser::default().parse(line.as_bytes()).is_err(), "{line}");
        }
    }

    /// A capital in one more key sends the line through `conform`, which must change nothing else.
    #[test]
    fn fuzz_cmcd_lines() {
        let examples = [EXAMPLE, r#"cid="é\"",a-B=?1,ec=("x";v 2),h="a.example",pt=1.5,su"#];
        systole_testkit::fuzz::run(examples, |line| {
            let mut parser = Parser::default();
            let Ok(parsed) = parser.parse(line) else { return };
            if !line.trim_ascii().is_empty() {
                let longer = [line.trim_ascii(), b",UNUSED=1"].concat();
                assert_eq!(Parser::default().parse(&longer).unwrap(), parsed);
            }
        });
    }
}
