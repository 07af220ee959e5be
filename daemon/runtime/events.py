"""Log what changed since the last cycle, and nothing else."""

from collections.abc import Iterable, Mapping

import structlog

from slurryd.daemon.control.report import Alarm, State, StationReport

log = structlog.get_logger()


class EventLog:
    def __init__(self) -> None:
        self._last: dict[tuple[str, ...], object] = {}
        self._alarms: dict[str, dict[tuple[str, str, str], Alarm]] = {}

    def _changed(self, key: tuple[str, ...], value: object, initially: object = None) -> bool:
        before, self._last[key] = self._last.get(key, initially), value
        return before != value

    def stations(self, stations: Mapping[str, StationReport]) -> None:
        for name, station in stations.items():
            if self._changed((name, "state"), station.state):
                fault = station.state is State.SHED and station.reason not in (
                    "starting",
                    "stopping",
                )
                (log.warning if fault else log.info)(
                    "state changed", station=name, state=str(station.state), reason=station.reason
                )
            self._plan(name, station)
            for line, report in station.lines.items():
                if self._changed((name, "running", line), report.running, report.running):
                    event = "pump started" if report.running else "pump stopped"
                    log.info(event, station=name, line=line)
            self.alarms(name, station.alarms)

    def _plan(self, name: str, station: StationReport) -> None:
        if not (plan := station.plan):
            return
        flows = {line: round(flow, 1) for line, flow in plan.flows_m3h.items()}
        # The flows of one plan move with the demand, which is no news.
        if self._changed((name, "plan"), (sorted(flows), plan.chosen_because, plan.binding)):
            log.info("plan changed", station=name, flows_m3h=flows, because=plan.chosen_because)
        lines = sorted(plan.better.flows_m3h) if plan.better else None
        if self._changed((name, "better"), lines) and plan.better:
            saving = round(plan.power_kw - plan.better.power_kw, 1)
            log.info("other pumps advised", station=name, lines=lines, modelled_saving_kw=saving)

    def alarms(self, station: str, alarms: Iterable[Alarm]) -> None:
        """`station` is empty for the daemon's own alarms."""
        now = {(alarm.name, alarm.line, alarm.subject): alarm for alarm in alarms}
        before, self._alarms[station] = self._alarms.get(station, {}), now
        for key, alarm in (before | now).items():
            if key in before and key in now:
                continue
            place = {"station": station, "line": alarm.line, "subject": alarm.subject}
            logger = log.bind(alarm=alarm.name, **{k: v for k, v in place.items() if v})
            if key in before:
                logger.info("alarm cleared")
            else:
                emit = logger.error if alarm.severity == "critical" else logger.warning
                emit("alarm raised", message=alarm.message, check=alarm.check)
