"""The kinds of job, by the names and arguments with which they are stored."""

from collections.abc import Callable, Mapping
from typing import NamedTuple
from uuid import UUID

from sqlalchemy.orm import Session

from assayline.core.database import Database
from assayline.quality.replays.job import REPLAY_TASK, run_replay
from assayline.quality.studies.preprocessing import STUDY_TASK, run_comparison
from assayline.registry.calibrations.fit_job import FIT_TASK, fit_calibration
from assayline.server.jobs.costs import Cost, fit_cost, replay_cost, study_cost


class Task(NamedTuple):
    """A kind of job, whose one argument is the id of the row that it works on.

    `run` gets the database, that id, the number of earlier starts, and the number of threads that it may use.
    """

    argument: str
    cost: Callable[[Session, UUID], Cost]
    run: Callable[[Database, UUID, int, int], None]

    def subject(self, arguments: Mapping[str, object]) -> UUID:
        """Return the id in a job's stored arguments."""
        return UUID(str(arguments[self.argument]))


TASKS = {
    FIT_TASK: Task("calibration_id", fit_cost, fit_calibration),
    REPLAY_TASK: Task("replay_id", replay_cost, lambda database, id_, starts, _: run_replay(database, id_, starts)),
    STUDY_TASK: Task("study_id", study_cost, lambda database, id_, starts, _: run_comparison(database, id_, starts)),
}
