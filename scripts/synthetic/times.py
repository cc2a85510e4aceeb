"""Times, in ms."""
from datetime import UTC, datetime

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000


def utc(ms: int) -> datetime:
    return datetime.fromtimestamp(ms // 1000, UTC)
