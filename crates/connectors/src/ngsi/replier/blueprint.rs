//! A body with places for values. It is cut up once, so a value is never searched for placeholders.

use serde::de::IgnoredAny;

#[derive(Clone)]
pub(crate) struct Blueprint {
    /// The text before each placeholder, and whether the placeholder is inside a string.
    places: Vec<(String, bool)>,
    end: String,
}

impl Blueprint {
    /// Fails unless the body is JSON whatever the values are, since only JSON keeps a value from changing the text
    /// around it. A blueprint without placeholders has to be JSON only if `is_json`.
    pub(super) fn parse(text: &str, placeholder: &str, is_json: bool) -> Result<Self, String> {
        let mut pieces: Vec<_> = text.trim().split(placeholder).map(String::from).collect();
        let end = pieces.pop().unwrap_or_default();
        let mut in_string = false;
        let place = |piece: String| {
            let mut bytes = piece.bytes();
            while let Some(byte) = bytes.next() {
                match byte {
                    b'"' => in_string = !in_string,
                    b'\\' if in_string => {
                        bytes.next();
                    }
                    _ => {}
                }
            }
            (piece, in_string)
        };
        let blueprint = Self { places: pieces.into_iter().map(place).collect(), end };
        if is_json || blueprint.placeholders() > 0 {
            // Both samples must fit. A string alone would pass as a member's name, `null` alone after a backslash,
            // and a number next to a digit.
            for sample in ["null", r#""x""#] {
                serde_json::from_str::<IgnoredAny>(&blueprint.fill(std::iter::repeat(sample)))
                    .map_err(|cause| format!("with a value for each {placeholder}, it is not JSON: {cause}"))?;
            }
        }
        Ok(blueprint)
    }

    pub(super) fn placeholders(&self) -> usize {
        self.places.len()
    }

    /// Each value is JSON. Inside a string it goes in as escaped text, and elsewhere as it is.
    pub(super) fn fill<'a>(&self, values: impl Iterator<Item = &'a str>) -> String {
        let mut body = String::new();
        for ((before, in_string), value) in self.places.iter().zip(values) {
            body.push_str(before);
            match in_string {
                false => body.push_str(value),
                true if value.starts_with('"') => body.push_str(unquoted(value)),
                true => body.push_str(unquoted(&serde_json::Value::from(value).to_string())),
            }
        }
        body + &self.end
    }
}

fn unquoted(string: &str) -> &str {
    &string[1..string.len() - 1]
}
