//! `kedge top`: a live view of a running node.

mod panel;
mod screen;
mod view;

use std::io::IsTerminal;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, ensure};
use kedge_api::{Client, ClientError};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};

use self::view::{Sample, View};
use crate::remote::{Endpoint, print};
use crate::trace::stop_flag;

/// How soon a new view or a signal is noticed.
const TICK: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  kedge top\n  kedge top --once --interval 5")]
pub struct Arguments {
    /// The time over which rates are measured, from 0.2 to 60
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Print one view as plain text
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    endpoint: Endpoint,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|own| (0.2..=60.0).contains(own));
    (seconds.map(Duration::from_secs_f64)).ok_or("give seconds from 0.2 to 60")
}

fn next_view(client: &Client, last: &mut Sample, interval: Duration) -> Result<View, ClientError> {
    thread::sleep(interval);
    let before = std::mem::replace(last, Sample::take(client)?);
    Ok(View::between(&before, last))
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    ensure!(
        arguments.once || io::stdout().is_terminal(),
        "kedge top needs a terminal; --once prints one view as plain text"
    );
    let (client, interval) = (arguments.endpoint.connect()?, arguments.interval);
    let mut last = Sample::take(&client)?;
    if arguments.once {
        print(&screen::plain(&next_view(&client, &mut last, interval)?))?;
        return Ok(());
    }

    // On a thread of its own, so that a slow node does not hold up the keys.
    let (sender, views) = mpsc::sync_channel(1);
    let sampling = move || while sender.send(next_view(&client, &mut last, interval)).is_ok() {};
    (thread::Builder::new().spawn(sampling)).context("cannot start a thread")?;
    let is_stopped = stop_flag()?;
    let outcome = (ratatui::try_init().context("cannot use the terminal"))
        .and_then(|mut terminal| show(&mut terminal, &views, &is_stopped));
    let restored = ratatui::try_restore().context("cannot restore the terminal");
    outcome.and(restored)
}

fn show(
    terminal: &mut DefaultTerminal,
    views: &Receiver<Result<View, ClientError>>,
    is_stopped: &AtomicBool,
) -> anyhow::Result<()> {
    let (mut view, mut has_changed) = (None, true);
    while !is_stopped.load(Relaxed) {
        if let Ok(next) = views.try_recv() {
            (view, has_changed) = (Some(next?), true);
        }
        if has_changed {
            terminal.draw(|frame| screen::draw(frame, view.as_ref()))?;
        }
        has_changed = event::poll(TICK)?;
        if has_changed && let Some(key) = event::read()?.as_key_press_event() {
            match key.code {
                KeyCode::Char('q' | 'Q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                _ => {}
            }
        }
    }
    Ok(())
}
