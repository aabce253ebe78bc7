//! Flips a bit of synced data. The answer must be right or an error that names the file, and salvage must keep all that
//! it does not report as lost.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future::{block_on, zip};
use tidemill_core::catalog::Database;
use tidemill_core::runtime::Clock;
use tidemill_core::testing::{Rng, seed};
use tidemill_core::{Code, DnodeId, Result, TimeRange, Value};
use tidemill_server::vnode::Vnode;
use tidemill_storage::check::{Loss, check_vnode};

use crate::driver::{Life, World};
use crate::model::Change;
use crate::observe::{Contents, View};

/// A killed node that has rows in its segments and in its log.
fn stopped_node(seed: u64) -> (Rc<World>, Arc<Database>) {
    let (world, database) = (World::new(seed), Rc::new(RefCell::new(None)));
    let (clock, found) = (world.clock.clone(), database.clone());
    let work = async move |life: Life| {
        let mut life = life.change_catalog().await?;
        for round in 0..30 {
            life.change_vnode().await;
            if round % 12 == 11 {
                life.vnode.flush().await?;
            }
        }
        life.submit(vec![Change::Delete(Vec::new(), TimeRange::ALL)]).await;
        clock.sleep(Duration::from_secs(1)).await;
        found.replace(Some(life.database()));
        Ok(())
    };
    world.finish(work).unwrap();
    (world, database.take().unwrap())
}

fn read_all(world: &World, view: &View) -> Result<Contents> {
    block_on(async {
        let vnode =
            Vnode::open(world.site(), &Rc::default(), view.database.vgroups[0].id, view.database.clone()).await?;
        let read = async {
            vnode.group().recovered().await?;
            let found = view.observed(vnode.store(), false).await;
            vnode.close().await;
            found
        };
        zip(read, vnode.group().run()).await.0
    })
}

#[test]
fn damage_is_reported_and_salvage_keeps_the_rest() {
    let (mut noticed, first_seed) = (Vec::new(), seed());
    for seed in first_seed..first_seed + 100 {
        let ((world, database), mut rng) = (stopped_node(seed), Rng::with_seed(seed));
        let (vgroup, view) = (database.vgroups[0].id, View { database, now_ms: world.clock.now_ms() });
        let expected = view.expected(&world.oracle.borrow().current);
        let kind = ["seg", "seg", "log", "tab", "manifest"][rng.usize(..5)];
        let is_candidate =
            |(path, _): &(PathBuf, usize)| !path.starts_with("/data/mnode") && path.to_str().unwrap().ends_with(kind);
        let Some((path, size)) = rng.choice(world.disk.files().into_iter().filter(is_candidate).collect::<Vec<_>>())
        else {
            continue;
        };
        // Near a sector's start, since the rest of a small file's sector is padding. The version is left alone.
        world.disk.damage(&path, rng.usize(..size / 4096) * 4096 + rng.usize(8..80)).unwrap();

        let check = |salvage| {
            block_on(check_vnode(&world.resources(), DnodeId::FOUNDER, vgroup, view.database.clone(), salvage)).unwrap()
        };
        let reports = check(false);
        match read_all(&world, &view) {
            Ok(found) => assert!(found == expected, "seed {seed}: a wrong answer after damage to {path:?}"),
            Err(cause) => {
                assert_eq!(cause.code, Code::DAMAGED, "seed {seed}: {cause}");
                assert!(cause.message.contains(path.to_str().unwrap()), "seed {seed}: {cause}");
                assert!(!reports.is_empty(), "seed {seed}: the check missed {cause}");
                noticed.push(kind);
            }
        }
        let lost: Vec<Loss> = check(true).into_iter().flat_map(|report| report.lost).collect();
        assert_eq!(check(false), [], "seed {seed}: salvage left damage");
        let mut found = read_all(&world, &view).unwrap();
        if kind == "seg" {
            let mut expected = expected;
            for (name, (_, rows)) in expected.iter_mut().chain(&mut found) {
                let is_lost = |time: &Value, loss: &Loss| matches!((time, loss), (Value::Int(time), Loss::Rows { table, range }) if table == name && range.contains(*time));
                rows.retain(|row| !lost.iter().any(|loss| is_lost(&row[0], loss)));
            }
            assert!(found == expected, "seed {seed}: salvage lost more than it said");
        } else {
            assert!(found == expected || !lost.is_empty(), "seed {seed}: salvage lost rows and said nothing");
        }
    }
    assert!(["seg", "log", "tab"].iter().all(|kind| noticed.contains(kind)) && !noticed.contains(&"manifest"));
}
