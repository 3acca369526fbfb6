//! Turns a chat history as apps keep it into the one shape that DSPs are promised.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::json::FieldError;

/// One message. Only `user` and `assistant` messages ever reach a DSP.
#[derive(Deserialize, JsonSchema)]
pub struct SentMessage<'a> {
    role: Role,
    #[serde(borrow)]
    content: Option<Content<'a>>,
    /// Read where there is no `content`.
    parts: Option<Content<'a>>,
    timestamp: Option<Timestamp<'a>>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Role {
    User,
    Assistant,
    System,
    Developer,
    Tool,
    Function,
}

/// Text, or a list of typed parts of which only the text is kept.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
enum Content<'a> {
    Text(&'a str),
    Parts(Vec<Part<'a>>),
    /// Fine in a message that is dropped anyway, such as a tool's result.
    #[schemars(skip)]
    Other(IgnoredAny),
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
enum Part<'a> {
    Text(&'a str),
    Typed {
        #[serde(rename = "type")]
        kind: Option<&'a str>,
        text: Option<&'a str>,
    },
}

/// ISO 8601, or a Unix time.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be a string or a number")]
enum Timestamp<'a> {
    Text(&'a str),
    Whole(i64),
    Fraction(f64),
}

pub struct Message<'a> {
    pub from_user: bool,
    pub content: Cow<'a, str>,
    pub timestamp: Option<Cow<'a, str>>,
}

/// Tidies `sent`. A history that ends with the user is a prefetch, and sets `prefetched`.
pub fn tidy<'a>(
    sent: Vec<SentMessage<'a>>,
    prefetched: &mut Option<bool>,
    max_messages: usize,
) -> Result<Vec<Message<'a>>, FieldError> {
    if sent.len() > max_messages {
        let problem =
            format!("has {} entries; the limit is {max_messages}, so send only the latest", sent.len());
        return Err(FieldError::new("messages", problem));
    }
    let mut messages: Vec<Message<'a>> = Vec::with_capacity(sent.len() + 1);
    for (index, message) in sent.into_iter().enumerate() {
        let content = message.content.or(message.parts);
        if !matches!(message.role, Role::User | Role::Assistant)
            || content.as_ref().is_some_and(Content::is_tool_result)
        {
            continue;
        }
        let from_user = message.role == Role::User;
        let content = text_of(content, from_user)
            .map_err(|problem| FieldError::new("content", problem).within_item("messages", index))?;
        let timestamp = message.timestamp.and_then(Timestamp::into_text);
        match messages.last_mut().filter(|last| last.from_user == from_user) {
            Some(last) => {
                append_line(&mut last.content, content);
                last.timestamp = last.timestamp.take().or(timestamp);
            }
            None => messages.push(Message { from_user, content, timestamp }),
        }
    }
    if user_turns(&messages) == 0 {
        return Err(FieldError::new(
            "messages",
            "must hold at least one user message; before there is one, ask for an opener",
        ));
    }
    if messages.last().is_some_and(|last| last.from_user) {
        if *prefetched == Some(false) {
            let problem = "ends with the user while prefetched is false; add the assistant's reply, or set prefetched to true";
            return Err(FieldError::new("messages", problem));
        }
        *prefetched = Some(true);
        messages.push(Message { from_user: false, content: "".into(), timestamp: None });
    }
    Ok(messages)
}

pub fn user_turns(messages: &[Message<'_>]) -> u32 {
    messages.iter().filter(|message| message.from_user).count() as u32
}

fn text_of(content: Option<Content<'_>>, from_user: bool) -> Result<Cow<'_, str>, &'static str> {
    match content {
        Some(Content::Text(text)) => Ok(text.into()),
        Some(Content::Parts(parts)) => {
            let mut joined = Cow::Borrowed("");
            for part in parts {
                if let Part::Text(text)
                | Part::Typed {
                    kind: None | Some("text" | "input_text" | "output_text"),
                    text: Some(text),
                } = part
                {
                    append_line(&mut joined, text.into());
                }
            }
            Ok(joined)
        }
        Some(Content::Other(_)) => {
            Err("must be a string, or a list of parts such as {\"type\": \"text\", \"text\": \"…\"}")
        }
        None if from_user => Err("is required"),
        // An assistant message that only calls a tool has no content.
        None => Ok("".into()),
    }
}

fn append_line<'a>(text: &mut Cow<'a, str>, line: Cow<'a, str>) {
    if text.is_empty() {
        *text = line;
    } else if !line.is_empty() {
        text.to_mut().extend(["\n", &line]);
    }
}

impl Content<'_> {
    /// Some model APIs put a tool's result in a user message. It is still a tool's message, and no turn.
    fn is_tool_result(&self) -> bool {
        let is_result = |part: &Part<'_>| matches!(part, Part::Typed { kind: Some("tool_result"), .. });
        matches!(self, Self::Parts(parts) if !parts.is_empty() && parts.iter().all(is_result))
    }
}

impl<'a> Timestamp<'a> {
    fn into_text(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Text(text) => (!text.trim().is_empty()).then_some(text.into()),
            Self::Whole(number) => Some(number.to_string().into()),
            Self::Fraction(number) => Some(number.to_string().into()),
        }
    }
}
