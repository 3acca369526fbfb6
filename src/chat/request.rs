//! A publisher's request, as sent and as the auction needs it.

use schemars::JsonSchema;
use serde::Deserialize;

use super::AdFormat;
use super::history::{self, Message, SentMessage};
use crate::auction::RequestType;
use crate::config::AdSettings;
use crate::json::{self, FieldError, Json};
use crate::privacy::Signals;

/// A request for one ad. Unknown fields are ignored, and null means absent.
#[derive(Deserialize, JsonSchema)]
pub struct AdRequestBody<'a> {
    /// An anonymous id of the user; never a name or an e-mail address.
    #[serde(rename = "userId")]
    user_id: &'a str,
    /// Default `contextual`.
    request_type: Option<ChatType>,
    /// `"opener"` here is an older spelling of `request_type`.
    adtype: Option<&'a str>,
    /// One id for each conversation. Required unless this is an opener.
    #[serde(rename = "chatId")]
    chat_id: Option<&'a str>,
    /// The conversation so far. Required unless this is an opener.
    messages: Option<Vec<SentMessage<'a>>>,
    /// `sponsored_message` (the default), `sponsored_carousel`, or both.
    ad_formats: Option<Vec<&'a str>>,
    /// True if the ad is fetched before the assistant's reply is shown.
    prefetched: Option<bool>,
    /// Your id for this request. It comes back as `requestId` and appears in logs.
    request_id: Option<&'a str>,
    /// The turn that `ad_offset` is compared with. Default: the number of user turns.
    turn_number: Option<u32>,
    /// False marks test traffic, which is never billed.
    production: Option<bool>,
    /// Lists each DSP's outcome, if the publisher has `allow_debug`.
    debug: Option<bool>,
    user_metadata: Option<UserMetadata<'a>>,
    config: Option<AdSettings>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
enum ChatType {
    Contextual,
    Opener,
}

/// The user's privacy choices.
#[derive(Default, Deserialize, JsonSchema)]
struct UserMetadata<'a> {
    gdpr: Option<Flag<'a>>,
    tcf_consent: Option<&'a str>,
    us_privacy: Option<&'a str>,
    gpp: Option<&'a str>,
    gpp_sid: Option<Vec<i64>>,
    coppa: Option<Flag<'a>>,
    limit_ad_tracking: Option<Flag<'a>>,
    /// Global Privacy Control. A browser's `Sec-GPC` header counts too.
    gpc: Option<Flag<'a>>,
}

/// True or false, or 1 or 0 as in OpenRTB.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be true, false, 1 or 0")]
enum Flag<'a> {
    Bool(bool),
    Number(f64),
    Text(&'a str),
}

fn flag(value: Option<Flag<'_>>, name: &str) -> Result<Option<bool>, FieldError> {
    match value {
        None => Ok(None),
        Some(Flag::Bool(true) | Flag::Number(1.0) | Flag::Text("1" | "true")) => Ok(Some(true)),
        Some(Flag::Bool(false) | Flag::Number(0.0) | Flag::Text("0" | "false")) => Ok(Some(false)),
        Some(_) => Err(FieldError::new(name, "must be true, false, 1 or 0").within("user_metadata")),
    }
}

pub struct AdRequest<'a> {
    pub user_id: &'a str,
    /// An opener has none.
    pub conversation: Option<Conversation<'a>>,
    pub formats: Vec<AdFormat>,
    pub prefetched: bool,
    pub production: bool,
    pub debug: bool,
    pub max_headline_chars: u32,
    pub image_enabled: bool,
    pub ad_offset: u32,
    pub max_frequency: u32,
    pub experiment_tag: Option<String>,
    pub signals: Signals<'a>,
    gpp_sections: Vec<i64>,
}

pub struct Conversation<'a> {
    pub chat_id: &'a str,
    /// At least two, alternating, ending with the user and then the assistant.
    pub messages: Vec<Message<'a>>,
    pub turn: u32,
}

impl<'a> AdRequest<'a> {
    pub const MAX_ID_BYTES: usize = 512;

    /// An opener's conversation is dropped unread, so nothing in it can be at fault.
    pub fn drop_unused(tree: &mut Json<'_>) {
        if tree.get("request_type").or(tree.get("adtype")).and_then(Json::as_str) == Some("opener") {
            tree.as_object_mut()
                .into_iter()
                .for_each(|body| body.retain(|key, _| !matches!(key, "chatId" | "messages")));
        }
    }

    pub fn read(tree: &'a Json<'a>, defaults: &AdSettings, max_messages: usize) -> Result<Self, FieldError> {
        let body: AdRequestBody<'a> = json::read(tree)?;
        let user_id = id(Some(body.user_id), "userId")?;
        if body.request_id.is_some_and(|text| !text.trim().is_empty()) {
            id(body.request_id, "request_id")?;
        }
        let settings = body.config.unwrap_or_default();
        settings.check().map_err(|(key, problem)| FieldError::new(key, problem).within("config"))?;
        let image_enabled = settings.image_enabled.or(defaults.image_enabled).unwrap_or(true);

        let mut prefetched = body.prefetched;
        let is_opener =
            body.request_type.map_or(body.adtype == Some("opener"), |kind| kind == ChatType::Opener);
        let conversation = if is_opener {
            None
        } else {
            let chat_id = id(body.chat_id, "chatId")?;
            let messages = history::tidy(body.messages.unwrap_or_default(), &mut prefetched, max_messages)?;
            let turn = body.turn_number.unwrap_or_else(|| history::user_turns(&messages));
            Some(Conversation { chat_id, messages, turn })
        };

        let metadata = body.user_metadata.unwrap_or_default();
        Ok(Self {
            user_id,
            conversation,
            formats: offered_formats(body.ad_formats.as_deref(), image_enabled)?,
            prefetched: prefetched.unwrap_or(false),
            production: body.production.unwrap_or(true),
            debug: body.debug.unwrap_or(false),
            max_headline_chars: settings.max_headline_chars.or(defaults.max_headline_chars).unwrap_or(100),
            image_enabled,
            ad_offset: settings.ad_offset.or(defaults.ad_offset).unwrap_or(0),
            max_frequency: settings.max_frequency.or(defaults.max_frequency).unwrap_or(0),
            experiment_tag: settings.experiment_tag.or_else(|| defaults.experiment_tag.clone()),
            signals: Signals {
                coppa: flag(metadata.coppa, "coppa")?.unwrap_or(false),
                limit_ad_tracking: flag(metadata.limit_ad_tracking, "limit_ad_tracking")?.unwrap_or(false),
                gdpr: flag(metadata.gdpr, "gdpr")?,
                tcf_consent: metadata.tcf_consent,
                us_privacy: metadata.us_privacy,
                gpp: metadata.gpp,
                gpc: flag(metadata.gpc, "gpc")?.unwrap_or(false),
                gpp_sections: &[],
            },
            gpp_sections: metadata.gpp_sid.unwrap_or_default(),
        })
    }

    pub fn kind(&self) -> RequestType {
        if self.conversation.is_some() { RequestType::Contextual } else { RequestType::Opener }
    }

    pub fn signals(&self) -> Signals<'_> {
        Signals { gpp_sections: &self.gpp_sections, ..self.signals }
    }
}

fn id<'a>(value: Option<&'a str>, name: &str) -> Result<&'a str, FieldError> {
    match value {
        None => Err(FieldError::new(name, "is required for a contextual request")),
        Some(text) if text.trim().is_empty() => Err(FieldError::new(name, "must not be empty")),
        Some(text) if text.len() > AdRequest::MAX_ID_BYTES => {
            Err(FieldError::new(name, format!("must be at most {} bytes", AdRequest::MAX_ID_BYTES)))
        }
        Some(text) => Ok(text),
    }
}

fn offered_formats(names: Option<&[&str]>, image_enabled: bool) -> Result<Vec<AdFormat>, FieldError> {
    let Some(names) = names else { return Ok(vec![AdFormat::Message]) };
    let mut formats = Vec::new();
    for format in names.iter().filter_map(|name| AdFormat::named(name)) {
        if !formats.contains(&format) && (image_enabled || format != AdFormat::Carousel) {
            formats.push(format);
        }
    }
    if formats.is_empty() {
        let problem = "leaves no usable format: offer \"sponsored_message\", or \"sponsored_carousel\" with config.image_enabled true";
        return Err(FieldError::new("ad_formats", problem));
    }
    Ok(formats)
}
