"""Why something was not assessed: the stable codes in notices, and what each means."""

NOT_ASSESSED = {
    # Counted in vehicle-minutes.
    "no_timetable": "minutes of vehicles for which no timetable was in force",
    "unknown_line": "minutes in which a vehicle named no trip or line that the timetable knows",
    "no_fix": "minutes in which a vehicle reported no position",
    "unauthenticated": "minutes whose sealed report was proven by no key or signature in time",
    "position_unverified": "minutes of trips whose positions the trust gate holds in doubt",
    # Counted in runs.
    "no_shape": "runs whose route was not checked, as the timetable has no shape for it",
    "part_of_a_run": "drives along less than half of a line, with no trip",
    "maybe_out_of_service": "times that a bus left its route when it may have been out of service",
    "position_rejected": "times that a bus seemed off its route by positions that were rejected",
    "detour_announced": "detours that the operator had announced, which the rules accept",
    "trip_ambiguous": "runs whose times were not judged, as they fit no trip or more than one",
    "trip_id_in_doubt": "runs whose trip id changed on the way, or is far from the run's times",
    # Counted in stops.
    "stop_not_seen": "timed stops with too few positions around them",
    # Counted in scheduled trips.
    "partial_recording": "scheduled trips not seen, where the reports are not of the whole fleet",
    "not_watched": "scheduled trips not seen, at times that ticks or the recording do not cover",
    "unassigned_vehicle": "scheduled trips not seen, which a vehicle with no trip could have run",
    "claimed_not_seen": "scheduled trips that a vehicle named but was not seen to run",
    "no_operator": "scheduled trips not seen, on lines that have no enrolled operator",
    # Counted in late reports.
    "late_report_in_no_silence": "late reports for minutes that were already sent or bridged",
    "late_report_contradicted": "late reports of a bus that witnesses heard elsewhere at the time",
    # Counted once each.
    "clock_fault": "spans in which the clock of an operator's whole fleet was off",
    "feed_outage": "spans in which most of an operator's buses were absent from its feed",
    "day_too_large": "service days left out of the statements, as they did not fit in memory",
    # Counted in gaps and in findings.
    "gap_in_doubt": "long gaps between buses in which an untracked vehicle could have run",
    "ledger_full": "breaches found while the ledger held all the open fines that it can",
    "too_old": "breaches found too long after they happened",
    "waived": "breaches that a waiver covers",
}

# Why a line's delivered share of a service day is not held against its operator.
LINE_DAY_NOT_ASSESSED = {
    "partial_recording": "the reports are not of the whole fleet",
    "not_watched": "the ticks or the recording do not cover the whole day",
    "timetable_changed": "the timetable changed during the day",
    "untracked_driving": "vehicles that could not be tracked may have run the rest",
    "no_shape": "the timetable has no shape for the line",
    "no_operator": "the line has no enrolled operator",
}
