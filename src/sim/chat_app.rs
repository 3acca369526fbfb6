//! A simulated publisher, whose users ask about things, see ads, and sometimes click.

use std::time::Duration;

use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use super::catalog::TOPICS;

#[derive(Clone)]
pub struct ChatApp {
    client: reqwest::Client,
    url: String,
    api_key: &'static str,
}

impl ChatApp {
    pub fn new(exchange_url: &str, api_key: &'static str) -> anyhow::Result<Self> {
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(crate::tls::client_tls(&[])?)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(10))
            .build()?;
        Ok(Self { client, url: format!("{exchange_url}/api/v1/ssp/bid-request"), api_key })
    }

    pub async fn ask(&self, request: &Value) -> anyhow::Result<Value> {
        let response =
            self.client.post(&self.url).bearer_auth(self.api_key).body(request.to_string()).send().await?;
        Ok(serde_json::from_slice(&response.error_for_status()?.bytes().await?)?)
    }

    /// Starts a chat about every `interval`, for as long as it is polled.
    pub async fn keep_chatting(&self, interval: Duration) {
        loop {
            tokio::time::sleep(interval.mul_f64(rand::random_range(0.2..1.8))).await;
            let app = self.clone();
            tokio::task::spawn_local(async move { app.chat().await });
        }
    }

    async fn chat(&self) -> anyhow::Result<()> {
        let question = TOPICS
            .choose(&mut rand::rng())
            .filter(|_| rand::random_bool(0.85))
            .map_or("Tell me a joke", |topic| topic.question);
        let request = json!({
            "userId": format!("user-{}", rand::random_range(0..1000)),
            "request_type": if rand::random_bool(0.2) { "opener" } else { "contextual" },
            "chatId": format!("chat-{}", rand::random_range(0..100)),
            "messages": [{"role": "user", "content": question}],
            "ad_formats": ["sponsored_message", "sponsored_carousel"],
        });
        let ad = &self.ask(&request).await?["data"]["bid"];
        let view = ad["thrad_view_url"].as_str().filter(|_| rand::random_bool(0.8));
        let click = ad["url"]
            .as_str()
            .or(ad["items"][0]["url"].as_str())
            .filter(|_| view.is_some() && rand::random_bool(0.05));
        for url in view.into_iter().chain(click) {
            self.client.get(url).send().await?.bytes().await?;
        }
        Ok(())
    }
}
