mod story;

use std::time::Duration;

use story::{SECOND, Story, X1, X2, Y1};
use tango_wire::Kind;

use super::Invariant::{self, *};
use crate::history::{Event, Inner, Note, Packet, What};

fn after(spoil: impl FnOnce(&mut Story)) -> Vec<Invariant> {
    let mut story = Story::new();
    spoil(&mut story);
    story.broken()
}

fn routes(changes: u64) -> Note {
    Note::Routes { router: "as64603".into(), changes }
}

#[test]
fn takeovers_rekeys_reroutes_and_the_timestamp_wrap_break_nothing() {
    let mut story = Story::new();
    story.note(routes(4));
    story.take_over(X2, 6);
    story.flow(SECOND);
    story.session = 8;
    for (index, cut, path) in [(0, true, 0), (1, false, 1)] {
        story.fast_path_cut = cut;
        story.flow(SECOND / 10);
        story.update(index);
        story.update(index);
        story.rides = path;
        story.flow(4 * SECOND);
    }
    story.note(Note::Started(X1));
    story.take_over(X1, 23);
    story.flow(SECOND);
    story.note(routes(4));
    let verdict = &story.checker.verdict;
    assert_eq!((verdict.violated(), verdict.takeovers), (vec![], 2));
    assert!(verdict.findings.iter().all(|finding| finding.judged > 0), "{verdict:?}");
}

#[test]
fn one_reused_sequence_number_is_caught() {
    assert_eq!(after(|story| story.offsets[0] -= 1), [OnceOnly, ForwardOnly]);
}

#[test]
fn a_message_may_be_repeated_but_its_nonce_or_pad_serves_no_other() {
    for kind in [Kind::Control, Kind::RouteUpdate] {
        let send = |digests: [u64; 2]| {
            after(|story| {
                digests.into_iter().for_each(|d| story.tell(What::Sent(X1, story.message(kind, 9, d))))
            })
        };
        assert_eq!(send([1, 1]), []);
        assert!(send([1, 2]).contains(&OnceOnly));
    }
}

#[test]
fn fresh_keys_do_not_hide_a_cursor_that_went_back() {
    let restart = |tenure| {
        after(|story| {
            story.note(Note::Started(X1));
            story.session = 8;
            story.take_over(X1, tenure);
        })
    };
    assert_eq!([restart(4), restart(5), restart(6)], [vec![ForwardOnly], vec![ForwardOnly], vec![]]);
}

#[test]
fn a_tenure_has_one_holder_even_if_no_number_repeats() {
    assert_eq!(after(|story| story.active = X2), [ForwardOnly]);
    assert_eq!(after(|story| story.note(Note::Started(X1))), [ForwardOnly]);
}

#[test]
fn a_replaced_active_may_go_on_in_its_own_tenure() {
    let broken = after(|story| {
        let offsets = story.offsets;
        story.take_over(X2, 6);
        story.flow(SECOND);
        (story.active, story.tenure, story.offsets) = (X1, 5, offsets);
    });
    assert_eq!(broken, []);
}

#[test]
fn passing_a_leases_end_is_caught_by_number_and_by_time() {
    let limited =
        |numbers, duration| after(|story| story.note(Note::Lease { edge: 0, from: 5, numbers, duration }));
    assert_eq!(limited(700, 7 * SECOND), []);
    assert_eq!(limited(699, 7 * SECOND), [OnceOnly]);
    assert_eq!(limited(700, 6 * SECOND), [OnceOnly]);
}

#[test]
fn false_loss_shows_as_an_update_a_move_or_a_count() {
    let after_a_skip = |react: fn(&mut Story)| {
        after(|story| {
            story.take_over(X2, 6);
            story.flow(SECOND / 10);
            react(story);
        })
    };
    assert_eq!(after_a_skip(|story| _ = story.update(0)), [SkipIsNotLoss]);
    assert_eq!(after_a_skip(|story| story.rides = 0), [SkipIsNotLoss]);
    assert_eq!(after_a_skip(|story| story.note(Note::CountedLoss { edge: 1, packets: 1 })), [SkipIsNotLoss]);
}

#[test]
fn a_new_tenure_keeps_the_path_unless_its_update_was_uncommitted_or_its_state_lost() {
    let on_path_0 = |before: fn(&mut Story)| {
        after(|story| {
            before(story);
            story.take_over(X2, 6);
            story.rides = 0;
        })
    };
    fn just_moved(story: &mut Story) {
        story.note(Note::Forgot(0));
        story.update(0);
        story.flow(SECOND / 2);
    }
    assert_eq!(on_path_0(|_| {}), [RoutesSurvive]);
    assert_eq!(on_path_0(|story| story.note(Note::Forgot(0))), []);
    assert_eq!(on_path_0(just_moved), []);
    let committed = |story: &mut Story| {
        just_moved(story);
        story.note(Note::HeirRides { edge: 0, path: 1 });
    };
    assert_eq!(on_path_0(committed), [RoutesSurvive]);
}

#[test]
fn obeying_an_old_update_is_caught() {
    let replayed = |rides| {
        after(|story| {
            story.note(Note::Forgot(0));
            let old = story.update(0);
            story.update(1);
            story.flow(3 * SECOND);
            story.tell(What::Arrived(0, old));
            story.rides = rides;
        })
    };
    assert_eq!([replayed(1), replayed(0)], [vec![], vec![RoutesSurvive]]);
}

#[test]
fn repeated_invented_late_and_misaddressed_deliveries_are_caught() {
    assert_eq!(after(|story| story.tell(What::Delivered(Y1, story.last_inner))), [OnlyPeersGetIn]);
    let invented =
        |story: &mut Story| story.tell(What::Delivered(Y1, Inner { digest: 0, ..story.last_inner }));
    assert_eq!(after(invented), [OnlyPeersGetIn]);
    let delayed = |arrives_again: bool, delay| {
        after(|story| {
            story.locked_out = true;
            story.flow(SECOND / 10);
            let held = story.last_inner;
            story.flow(delay);
            if arrives_again {
                story.tell(What::Arrived(1, Packet { inner: Some(held), ..story.message(Kind::Data, 0, 0) }));
            }
            story.tell(What::Delivered(Y1, held));
        })
    };
    assert_eq!([delayed(true, SECOND / 2), delayed(true, SECOND * 11 / 10)], [vec![], vec![OnlyPeersGetIn]]);
    assert_eq!([delayed(false, 2 * SECOND), delayed(false, 5 * SECOND)], [vec![], vec![OnlyPeersGetIn]]);
    let stranger = "198.18.3.10".parse().unwrap();
    assert_eq!(after(|story| story.last_inner.source = stranger), [OnlyPeersGetIn]);
    assert_eq!(after(|story| story.last_inner.destination = stranger), [OnlyPeersGetIn]);
}

#[test]
fn routes_may_change_only_in_a_step_with_an_edge_down() {
    let told = |notes: Vec<Note>| after(|story| notes.into_iter().for_each(|note| story.note(note)));
    assert_eq!(told(vec![routes(4), routes(5)]), [BgpStaysStill]);
    assert_eq!(told(vec![routes(4), Note::Dark, routes(5), Note::Step("next".into()), routes(5)]), []);
    assert_eq!(told(vec![routes(4), Note::Dark, Note::Step("next".into()), routes(5)]), [BgpStaysStill]);
}

#[test]
fn a_clock_change_may_cause_no_jump_lock_out_move_or_takeover() {
    let stepped = |effect: fn(&mut Story)| {
        after(|story| {
            story.note(Note::ClockChanged);
            effect(story);
        })
    };
    assert_eq!(stepped(|_| {}), []);
    assert_eq!(stepped(|story| story.clock_error = 3_600_000_000_000), [NoWallClock]);
    assert_eq!(stepped(|story| story.clock_error = -1_000_000_000), [OnceOnly, NoWallClock]);
    assert_eq!(stepped(|story| story.locked_out = true), [NoWallClock]);
    assert_eq!(stepped(|story| story.rides = 0), [NoWallClock]);
    assert_eq!(stepped(|story| story.take_over(X2, 6)), [NoWallClock]);
}

#[test]
fn a_burst_of_packets_that_were_held_up_is_no_clock_error() {
    let broken = after(|story| {
        story.now += 2 * SECOND;
        story.clock_error = -1_500_000_000;
        story.flow(SECOND / 10);
        story.clock_error = 0;
    });
    assert_eq!(broken, []);
}

#[test]
fn a_capture_with_holes_gets_no_verdict() {
    let event = Event { at: Duration::ZERO, what: What::Noted(Note::Missed(1)) };
    assert!(Story::new().checker.see(event).is_err());
}

#[test]
fn packets_are_forgotten_even_if_none_arrives() {
    let mut story = Story::new();
    story.fast_path_cut = true;
    let mut held = || {
        story.flow(20 * SECOND);
        let sender = &story.checker.senders[0];
        sender.wan.held() + sender.admission.held()
    };
    assert_eq!(held(), held());
}
