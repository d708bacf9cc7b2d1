//! Which communities make which provider do what. `communities.toml` has the format and the built-in entries.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::{Asn, Community};

const BUILT_IN: &str = include_str!("../communities.toml");
const PLACEHOLDER: &str = "{asn}";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalogue {
    providers: BTreeMap<Asn, Provider>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Provider {
    pub asn: Asn,
    #[serde(default)]
    pub name: String,
    pub source: String,
    #[serde(default)]
    not_to: Vec<Template>,
    #[serde(default)]
    not_to_table: BTreeMap<Neighbour, Vec<Community>>,
    #[serde(default)]
    pub not_to_peers: Vec<Community>,
    #[serde(default)]
    pub lower_preference: Vec<Community>,
    #[serde(default)]
    pub route_server: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum CatalogueError {
    #[error("{0}")]
    Syntax(#[from] toml::de::Error),
    #[error("AS{0} has two entries: merge them")]
    Duplicate(Asn),
    #[error("AS{0} has an empty source: say where its values come from")]
    NoSource(Asn),
}

impl Catalogue {
    /// The built-in entries, with those in `additions` added or put in their place.
    pub fn with(additions: &str) -> Result<Self, CatalogueError> {
        let mut providers = parse(BUILT_IN)?;
        providers.extend(parse(additions)?);
        Ok(Self { providers })
    }

    pub fn provider(&self, asn: Asn) -> Option<&Provider> {
        self.providers.get(&asn)
    }

    pub fn route_servers(&self) -> impl Iterator<Item = Asn> {
        self.providers.values().filter(|provider| provider.route_server).map(|provider| provider.asn)
    }
}

impl Provider {
    /// What stops this provider from announcing to `neighbour`. Empty if nothing does.
    pub fn not_to(&self, neighbour: Asn) -> Vec<Community> {
        match self.not_to_table.get(&Neighbour(neighbour)) {
            Some(values) => values.clone(),
            None => self.not_to.iter().find_map(|template| template.fill(neighbour)).into_iter().collect(),
        }
    }
}

fn parse(text: &str) -> Result<BTreeMap<Asn, Provider>, CatalogueError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct File {
        #[serde(default)]
        provider: Vec<Provider>,
    }

    let mut providers = BTreeMap::new();
    for provider in toml::from_str::<File>(text)?.provider {
        if provider.source.trim().is_empty() {
            return Err(CatalogueError::NoSource(provider.asn));
        }
        if let Some(earlier) = providers.insert(provider.asn, provider) {
            return Err(CatalogueError::Duplicate(earlier.asn));
        }
    }
    Ok(providers)
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
struct Template(String);

impl Template {
    /// `None` if the number doesn't fit.
    fn fill(&self, asn: Asn) -> Option<Community> {
        self.0.replace(PLACEHOLDER, &asn.to_string()).parse().ok()
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let template = Self(text);
        if template.0.split(':').any(|part| part == PLACEHOLDER) && template.fill(1).is_some() {
            return Ok(template);
        }
        Err(format!(
            "{:?} is not a template: write a community with {PLACEHOLDER} as one of its numbers",
            template.0
        ))
    }
}

/// An AS number as a TOML key, which is always text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
struct Neighbour(Asn);

impl TryFrom<String> for Neighbour {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not an AS number"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn not_to(catalogue: &Catalogue, provider: Asn, neighbour: Asn) -> Vec<String> {
        catalogue.provider(provider).unwrap().not_to(neighbour).iter().map(Community::to_string).collect()
    }

    #[test]
    fn a_wide_as_number_needs_a_large_community() {
        let catalogue = Catalogue::with("").unwrap();
        assert_eq!(not_to(&catalogue, 20473, 174), ["64600:174"]);
        assert_eq!(not_to(&catalogue, 20473, 200_000), ["20473:6000:200000"]);
        assert!(not_to(&catalogue, 2914, 200_000).is_empty());
    }

    #[test]
    fn a_table_covers_only_its_neighbours() {
        let catalogue = Catalogue::with("").unwrap();
        assert_eq!(not_to(&catalogue, 1299, 174), ["1299:2739"]);
        assert!(not_to(&catalogue, 1299, 3356).is_empty());
    }

    #[test]
    fn an_operators_entry_replaces_the_built_in_one() {
        let catalogue =
            Catalogue::with("[[provider]]\nasn = 2914\nsource = 'a mail'\nnot_to = ['1:{asn}']").unwrap();
        assert_eq!(not_to(&catalogue, 2914, 7), ["1:7"]);
        assert!(catalogue.provider(2914).unwrap().not_to_peers.is_empty());
        assert!(catalogue.provider(20473).is_some());
    }

    #[test]
    fn bad_entries_are_refused_with_the_cause() {
        for (entry, cause) in [
            ("", "missing field `source`"),
            ("source = ' '", "empty source"),
            ("source = 's'\nnot_to = ['1:2']", "not a template"),
            ("source = 's'\nnot_to_peers = ['70000:1']", "not a community"),
            ("source = 's'\nnot_to_table = { x = [] }", "not an AS number"),
            ("source = 's'\n[[provider]]\nasn = 1\nsource = 's'", "two entries"),
        ] {
            let error = Catalogue::with(&format!("[[provider]]\nasn = 1\n{entry}")).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
