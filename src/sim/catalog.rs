//! What the simulated DSPs sell, and which words make them want to.

pub struct Topic {
    pub id: &'static str,
    pub brand: &'static str,
    pub keywords: &'static [&'static str],
    /// Each with its name, its headline and its description.
    pub products: [[&'static str; 3]; 3],
    /// Dark and light.
    pub colors: [&'static str; 2],
    /// An SVG path in a 24 by 24 box.
    pub icon: &'static str,
    /// Something that a user might ask.
    pub question: &'static str,
}

pub const TOPICS: [Topic; 4] = [
    Topic {
        id: "running",
        brand: "Fleetfern",
        keywords: &["run", "shoe", "marathon", "trail", "jog", "sneaker", "fitness"],
        products: [
            [
                "Long Mile 3",
                "Cushioning that lasts all 26 miles",
                "A soft, stable trainer for your longest runs. Try it for 30 days.",
            ],
            ["Ridge Runner", "Grip for wet rock and roots", "A trail shoe with a rock plate and deep lugs."],
            ["Tempo Light", "Race day, 190 grams", "Light, springy and made for a personal best."],
        ],
        colors: ["#c2410c", "#fdba74"],
        icon: "M2 17V9l3-1c1 2 3 2 5 0l4 4c4 .5 8 2 8 5zM2 17v2h20v-2M11 12l1.5-1.5M13.5 13.5l1.2-1.3",
        question: "Which running shoes are best for a first marathon?",
    },
    Topic {
        id: "travel",
        brand: "Wanderloom",
        keywords: &["travel", "trip", "flight", "hotel", "vacation", "holiday", "lisbon", "beach", "weekend"],
        products: [
            [
                "City breaks",
                "Three nights in Lisbon from $290",
                "Flights and a small hotel in the old town, with free changes.",
            ],
            ["Mountain huts", "Wake up above the clouds", "Hut-to-hut walks with your bags sent ahead."],
            ["Island ferries", "One pass, twelve islands", "Hop on any ferry for two weeks."],
        ],
        colors: ["#0369a1", "#7dd3fc"],
        icon: "M2 20l7-12 4 7 3-4 6 9zM18 3.5a2.2 2.2 0 1 0 .01 0",
        question: "Plan a weekend trip to Lisbon with a cheap hotel",
    },
    Topic {
        id: "coffee",
        brand: "Emberbean",
        keywords: &["coffee", "espresso", "brew", "grinder", "latte", "bean", "roast"],
        products: [
            [
                "Morning Blend",
                "Roasted Monday, yours by Wednesday",
                "Fresh beans every two weeks. Your first bag is free.",
            ],
            ["Hand Grinder", "An even grind, anywhere", "Steel burrs and forty settings."],
            ["Pour-over Kit", "Better coffee in four minutes", "A dripper, a kettle and a hundred filters."],
        ],
        colors: ["#78350f", "#e7c9a0"],
        icon: "M4 10h13v5a5 5 0 0 1-5 5H9a5 5 0 0 1-5-5zM17 11h1.5a2.5 2.5 0 0 1 0 5H17M8 4v3M12.5 4v3",
        question: "How do I brew better coffee, and do I need a grinder?",
    },
    Topic {
        id: "coding",
        brand: "Stackwren",
        keywords: &["code", "coding", "python", "rust", "deploy", "database", "server", "program", "app"],
        products: [
            [
                "Deploy",
                "From git push to live in 40 seconds",
                "Hosting that scales to zero. Free for side projects.",
            ],
            ["Database", "A database that branches", "A copy for every pull request."],
            ["Traces", "See why it was slow", "Every request, traced end to end."],
        ],
        colors: ["#5b21b6", "#c4b5fd"],
        icon: "M8 7l-5 5 5 5M16 7l5 5-5 5M13.5 5l-3 14",
        question: "Where should I deploy a small Python app with a database?",
    },
];

pub fn find(id: &str) -> Option<&'static Topic> {
    TOPICS.iter().find(|topic| topic.id == id)
}

/// The topic whose keywords begin the most words of `text`, and how many they begin.
pub fn best_match(text: &str) -> Option<(&'static Topic, usize)> {
    let text = text.to_lowercase();
    let hits = |topic: &Topic| {
        text.split(|c: char| !c.is_alphanumeric())
            .filter(|word| topic.keywords.iter().any(|keyword| word.starts_with(keyword)))
            .count()
    };
    TOPICS
        .iter()
        .map(|topic| (topic, hits(topic)))
        .filter(|(_, hits)| *hits > 0)
        .max_by_key(|(_, hits)| *hits)
}

/// A topic for a user of whom nothing is known: the same one each time for the same id.
pub fn for_stranger(id: &str) -> &'static Topic {
    &TOPICS[id.bytes().map(usize::from).sum::<usize>() % TOPICS.len()]
}

/// Cuts a headline to `limit` characters.
pub fn fit(headline: &str, limit: usize) -> String {
    if headline.chars().count() <= limit {
        headline.into()
    } else {
        headline.chars().take(limit.saturating_sub(1)).chain(['…']).collect()
    }
}
