"""The event codes of the GDF standard, which the Graz datasets and OpenViBE use."""

CLASSES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
TRIAL_START, UNKNOWN_CUE, REJECTED, NEW_RUN = "768", "783", "1023", "32766"

HOUSEKEEPING = {
    "276": "rest with open eyes",
    "277": "rest with closed eyes",
    TRIAL_START: "the start of a trial",
    **dict.fromkeys(("781", "782"), "feedback"),
    UNKNOWN_CUE: "a cue of unknown class",
    **dict.fromkeys(("785", "33282"), "a beep"),
    "786": "the fixation cross",
    "800": "the end of a trial",
    "1010": "the end of a session",
    REJECTED: "a trial that was rejected",
    **dict.fromkeys(map(str, (1072, *range(1077, 1082))), "an eye movement"),
    NEW_RUN: "the start of a run",
    **dict.fromkeys(map(str, range(32769, 32781)), "a start or a stop in OpenViBE"),
    **dict.fromkeys(("33281", "33287"), "training in OpenViBE"),
}
