//! What a report covers, and who may see what.

use super::database::{Statement, Value, statement};
use crate::json::excerpt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dimension {
    Day,
    Publisher,
    Dsp,
    RequestType,
    ExperimentTag,
}

impl Dimension {
    const ALL: [Self; 5] = [Self::Day, Self::Publisher, Self::Dsp, Self::RequestType, Self::ExperimentTag];

    pub fn name(self) -> &'static str {
        match self {
            Self::Day => "day",
            Self::Publisher => "publisher",
            Self::Dsp => "dsp",
            Self::RequestType => "request_type",
            Self::ExperimentTag => "experiment_tag",
        }
    }

    fn column(self) -> &'static str {
        if self == Self::ExperimentTag { "tag" } else { self.name() }
    }

    fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|dimension| dimension.name() == name)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Audience {
    Operator,
    Publisher(String),
    Dsp(String),
}

#[derive(Clone, Debug)]
pub struct Query {
    pub audience: Audience,
    pub from: Option<String>,
    pub to: Option<String>,
    pub group_by: Vec<Dimension>,
    pub filters: Vec<(Dimension, String)>,
    pub test_traffic: bool,
    pub as_csv: bool,
}

impl Query {
    /// Reads the options that the URL and the command share. The error names the option at fault.
    pub fn new<'a>(
        audience: Audience,
        options: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, String> {
        // The audience's own filter always applies, so no option can widen what it sees.
        let filters = match &audience {
            Audience::Operator => Vec::new(),
            Audience::Publisher(id) => vec![(Dimension::Publisher, id.clone())],
            Audience::Dsp(id) => vec![(Dimension::Dsp, id.clone())],
        };
        let mut query = Self {
            audience,
            from: None,
            to: None,
            group_by: vec![Dimension::Day],
            filters,
            test_traffic: false,
            as_csv: false,
        };
        for (name, value) in options {
            query.set(name, value).map_err(|problem| format!("{} {problem}", excerpt(name)))?;
        }
        if query.from.as_ref().zip(query.to.as_ref()).is_some_and(|(from, to)| from > to) {
            return Err("from is after to".into());
        }
        let mut dimensions =
            query.group_by.iter().chain(query.filters.iter().map(|(dimension, _)| dimension));
        if matches!(query.audience, Audience::Dsp(_))
            && dimensions.any(|dimension| *dimension == Dimension::ExperimentTag)
        {
            return Err("experiment_tag belongs to publishers, and is not in a DSP's report".into());
        }
        Ok(query)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let date = || match value.parse::<jiff::civil::Date>() {
            Ok(date) => Ok(Some(date.to_string())),
            Err(_) => Err(format!("must be a date such as 2026-01-31, not \"{}\"", excerpt(value))),
        };
        let either = |no: &str, yes: &str| {
            (value == no || value == yes)
                .then_some(value == yes)
                .ok_or_else(|| format!("must be {no} or {yes}"))
        };
        match name {
            "from" => self.from = date()?,
            "to" => self.to = date()?,
            "format" => self.as_csv = either("json", "csv")?,
            "traffic" => self.test_traffic = either("billed", "test")?,
            "group_by" => {
                self.group_by.clear();
                for name in value.split(',').map(str::trim).filter(|name| !name.is_empty()) {
                    let dimension = Dimension::named(name).ok_or_else(|| {
                        format!(
                            "has \"{}\"; use day, publisher, dsp, request_type or experiment_tag",
                            excerpt(name)
                        )
                    })?;
                    self.group_by.extend(Some(dimension).filter(|new| !self.group_by.contains(new)));
                }
            }
            _ => {
                let dimension = Dimension::named(name)
                    .ok_or("is not a report option; use from, to, group_by, format, traffic, day, publisher, dsp, request_type or experiment_tag")?;
                if value.chars().any(char::is_control) || self.filters.len() > Dimension::ALL.len() {
                    return Err("must be given once, with no control characters".into());
                }
                self.filters.push((dimension, value.to_owned()));
            }
        }
        Ok(())
    }

    pub fn is_about_one_dsp(&self) -> bool {
        self.filters.iter().any(|(dimension, _)| *dimension == Dimension::Dsp)
    }

    /// Gives the grouped columns, then the metric and its sum.
    pub(super) fn statement(&self, row_limit: usize) -> Statement {
        let mut params = vec![Value::Int((!self.test_traffic).into())];
        let mut conditions = "billable = $1".to_owned();
        let range = [("day >=", &self.from), ("day <=", &self.to)]
            .into_iter()
            .filter_map(|(test, day)| Some((test.to_owned(), day.as_ref()?)));
        for (test, value) in range
            .chain(self.filters.iter().map(|(dimension, value)| (format!("{} =", dimension.column()), value)))
        {
            params.push(value.as_str().into());
            conditions += &format!(" AND {test} ${}", params.len());
        }
        let columns: String = self.group_by.iter().flat_map(|dimension| [dimension.column(), ", "]).collect();
        let sql = format!(
            "SELECT {columns}metric, CAST(SUM(amount) AS BIGINT) FROM totals WHERE {conditions} GROUP BY {columns}metric LIMIT {row_limit}"
        );
        statement(sql, params)
    }
}
