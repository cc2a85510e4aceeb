//! A URL or a header in which `{name}` stands for a member of the result.

#[derive(Clone)]
pub(crate) struct TextTemplate {
    /// The text before each name, and the name.
    places: Vec<(String, String)>,
    end: String,
}

impl TextTemplate {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        const UNPAIRED: &str = "expected the name of a column between each `{` and `}`";
        let mut places = Vec::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('{') {
            let (name, after) = after.split_once('}').ok_or(UNPAIRED)?;
            if name.is_empty() || name.contains('{') || before.contains('}') {
                return Err(UNPAIRED);
            }
            places.push((before.to_owned(), name.to_owned()));
            rest = after;
        }
        if rest.contains('}') { Err(UNPAIRED) } else { Ok(Self { places, end: rest.to_owned() }) }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.places.iter().map(|(_, name)| name.as_str())
    }

    /// The name, if the template is nothing else.
    pub(super) fn whole(&self) -> Option<&str> {
        match &self.places[..] {
            [(before, name)] if before.is_empty() && self.end.is_empty() => Some(name),
            _ => None,
        }
    }

    /// `value` is given a name and the text so far.
    pub(super) fn fill(&self, value: impl Fn(&str, &str) -> Result<String, String>) -> Result<String, String> {
        let mut text = String::new();
        for (before, name) in &self.places {
            text.push_str(before);
            text += &value(name, &text)?;
        }
        Ok(text + &self.end)
    }
}
