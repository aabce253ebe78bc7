//! Finds a supertable's children by their tags.

use futures_util::future::try_join_all;
use tidemill_core::scan::TagCondition;
use tidemill_core::{Result, SupertableId, TableId};

use super::block::listed_ids;
use super::keys::{Field, Sought};
use super::view::{Place, View};

/// Going through a block of terms takes about as long as the caller needs to test this many tables itself.
const TABLES_PER_BLOCK: usize = 16;

enum Search<'a> {
    Terms(Sought),
    Names(&'a [String]),
    Any(Vec<Search<'a>>),
    All(Vec<Search<'a>>),
}

impl<'a> Search<'a> {
    fn new(supertable: SupertableId, condition: &'a TagCondition) -> Self {
        let field = |path| Field::new(supertable, path);
        let each = |conditions: &'a [TagCondition]| conditions.iter().map(|it| Self::new(supertable, it)).collect();
        match condition {
            TagCondition::OneOf(path, values) => Self::Terms(field(path).one_of(values)),
            TagCondition::Between(path, low, high) => Self::Terms(field(path).between(low, high)),
            TagCondition::Prefix(path, prefix) => Self::Terms(field(path).with_prefix(prefix)),
            TagCondition::NameIn(names) => Self::Names(names),
            TagCondition::Or(conditions) => Self::Any(each(conditions)),
            TagCondition::And(conditions) => Self::All(each(conditions)),
        }
    }
}

impl View {
    /// The children that may meet the condition, ascending. Others are among them where strings agree in all that a
    /// term holds, and where part of an AND is cheaper to test on the few tables that the rest has left.
    pub async fn children(&self, supertable: SupertableId, condition: &TagCondition) -> Result<Vec<TableId>> {
        self.search(supertable, &Search::new(supertable, condition)).await
    }

    async fn search(&self, supertable: SupertableId, search: &Search<'_>) -> Result<Vec<TableId>> {
        let mut ids = Vec::new();
        match search {
            Search::Terms(sought) => ids = self.with_terms(sought).await?,
            Search::Names(names) => {
                let is_child = |&id: &TableId| self.roster.get(id).is_some_and(|it| it.supertable == Some(supertable));
                ids.extend(self.find(names).await?.into_iter().flatten().filter(is_child));
            }
            Search::Any(searches) => {
                for search in searches {
                    ids.extend(Box::pin(self.search(supertable, search)).await?);
                }
            }
            Search::All(searches) => return Box::pin(self.search_all(supertable, searches)).await,
        }
        ids.sort();
        ids.dedup();
        Ok(ids)
    }

    async fn search_all(&self, supertable: SupertableId, searches: &[Search<'_>]) -> Result<Vec<TableId>> {
        let mut searches: Vec<(usize, &Search)> = searches.iter().map(|search| (self.blocks(search), search)).collect();
        searches.sort_by_key(|(blocks, _)| *blocks);
        let Some(((_, cheapest), others)) = searches.split_first() else { return Ok(self.roster.children(supertable)) };
        let mut ids = self.search(supertable, cheapest).await?;
        for (blocks, search) in others {
            if ids.len() <= blocks * TABLES_PER_BLOCK {
                break;
            }
            let mut more = self.search(supertable, search).await?.into_iter().peekable();
            ids.retain(|id| {
                while more.next_if(|other| other < id).is_some() {}
                more.peek() == Some(id)
            });
        }
        Ok(ids)
    }

    /// About how many blocks the search reads.
    fn blocks(&self, search: &Search) -> usize {
        match search {
            Search::Terms(Sought { ranges, .. }) => {
                self.layers.iter().flat_map(|layer| ranges.iter().map(|range| layer.blocks_of(range).len())).sum()
            }
            Search::Names(names) => names.len().min(names.len() * self.layers.len()),
            Search::Any(searches) => searches.iter().map(|search| self.blocks(search)).sum(),
            Search::All(searches) => searches.iter().map(|search| self.blocks(search)).min().unwrap_or(0),
        }
    }

    async fn with_terms(&self, sought: &Sought) -> Result<Vec<TableId>> {
        let in_layer = async |at: usize| {
            let mut ids = Vec::new();
            let take = |_, term: &[u8], listed: &[u8]| {
                if sought.accepts(term) {
                    ids.extend(listed_ids(listed).filter(|&id| self.place_of(id) == Some(Place::Layer(at))));
                }
                Some(())
            };
            self.layers[at].scan(&sought.ranges, take).await.map(|()| ids)
        };
        let mut ids = try_join_all((0..self.layers.len()).map(in_layer)).await?.concat();
        for (at, (recent, len)) in self.recents.iter().enumerate() {
            let listed = recent.matching(sought, *len).await.into_iter();
            ids.extend(listed.filter(|&id| self.place_of(id) == Some(Place::Recent(at))));
        }
        Ok(ids)
    }

    /// Works out the terms of the records in memory, so that no query has to.
    pub async fn index_recent(&self) {
        for (recent, len) in &self.recents {
            recent.index(*len).await;
        }
    }
}
