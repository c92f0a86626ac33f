use redb::Database;

use super::file::FACTS;
use super::*;
use crate::{Command, FIRST_LOCAL_KIND, Group};

const SCHEMA: Schema = Schema {
    format: 1,
    is_known: |_| true,
};
const LOCAL: u8 = FIRST_LOCAL_KIND;

/// A record's kind, its number and its one byte.
type Row = (u8, u64, u8);

/// Opens the store, writes the groups, and gives what a later run finds. Each group says whether it
/// is the first and the last of its change, and a zero deletes a record.
fn run(folder: &Path, groups: &[(bool, bool, &[Row])]) -> Vec<Row> {
    let store = Disk::open(folder, SCHEMA).unwrap().start().unwrap();
    for &(is_first, is_last, rows) in groups {
        let write =
            |&(kind, number, byte): &Row| ((kind, number, 0), (byte > 0).then(|| [byte].into()));
        store.send(Command::Write(Group {
            writes: rows.iter().map(write).collect(),
            handovers: Vec::new(),
            is_first,
            is_last,
        }));
    }
    store.stop();
    let disk = Disk::open(folder, SCHEMA).unwrap();
    let rows = disk.records().iter();
    rows.map(|(key, bytes)| (key.0, key.1, bytes[0])).collect()
}

#[test]
fn a_change_over_several_groups_counts_only_once_it_is_whole() {
    let folder = tempfile::tempdir().unwrap();
    let run = |groups: &[_]| run(folder.path(), groups);
    run(&[(true, true, &[(1, 1, 10), (1, 2, 20)])]);

    let first = (true, false, &[(1, 1, 11), (1, 2, 0), (LOCAL, 1, 5)][..]);
    let middle = (false, false, &[(1, 1, 12), (1, 3, 30)][..]);
    assert_eq!(
        run(&[first, middle]),
        [(1, 1, 10), (1, 2, 20), (LOCAL, 1, 5)]
    );
    // The next run takes the unfinished change out of the file, so its old values undo nothing new.
    assert_eq!(
        run(&[(true, true, &[(1, 2, 21)])]),
        [(1, 1, 10), (1, 2, 21), (LOCAL, 1, 5)]
    );

    let last = (false, true, &[(1, 1, 10)][..]);
    assert_eq!(
        run(&[first, middle, last]),
        [(1, 1, 10), (1, 3, 30), (LOCAL, 1, 5)]
    );
}

#[test]
fn a_store_of_a_newer_release_is_refused_and_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(FILE);
    let database = Database::create(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    (transaction.open_table(FACTS).unwrap().insert("format", 2)).unwrap();
    transaction.commit().unwrap();
    drop(database);
    let before = fs::read(&path).unwrap();
    let error = Disk::open(folder.path(), SCHEMA).err().unwrap().to_string();
    assert!(error.contains("from a newer release"), "{error}");
    assert_eq!(fs::read(&path).unwrap(), before);
}
