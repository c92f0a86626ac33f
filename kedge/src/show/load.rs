//! How busy the workers have been, and how full the tables and pools are.

use kedge_model::proto::{Fill, Load};
use serde_json::{Value, json};

use super::View;
use super::table::{Table, row};

pub(super) fn view(load: &Load) -> View {
    let mut table = Table::new(row!["WORKER", "CORE", "BUSY", "RECEIVED", "HANDED OFF"]);
    let mut workers = Vec::new();
    for (index, worker) in load.workers.iter().enumerate() {
        table.push(row![
            index,
            worker.core.map(|core| core.to_string()).unwrap_or_default(),
            format!("{:.3}s", worker.busy_nanoseconds as f64 / 1e9),
            worker.received_packets,
            worker.handed_off_packets,
        ]);
        workers.push(json!({
            "core": worker.core,
            "busy_nanoseconds": worker.busy_nanoseconds,
            "received": worker.received_packets,
            "handed_off": worker.handed_off_packets,
        }));
    }
    let (tables, pools) = (fills("TABLE", &load.tables), fills("POOL", &load.pools));
    View {
        text: [table.take_text(), tables.text, pools.text].join("\n"),
        json: json!({ "workers": workers, "tables": tables.json, "pools": pools.json }),
    }
}

fn fills(heading: &str, fills: &[Fill]) -> View {
    let mut table = Table::new(row![heading, "USED", "LIMIT", "FULL"]);
    let json = fills.iter().map(|fill| {
        let share = 100.0 * fill.used as f64 / fill.limit.max(1) as f64;
        table.push(row![
            fill.name,
            fill.used,
            fill.limit,
            format!("{share:.1}%")
        ]);
        (
            &*fill.name,
            json!({ "used": fill.used, "limit": fill.limit }),
        )
    });
    View {
        json: json.collect::<Value>(),
        text: table.take_text(),
    }
}
