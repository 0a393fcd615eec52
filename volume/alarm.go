package volume

import (
	"github.com/rs/zerolog"

	"github.com/thinbd/thinbd/internal/store"
)

// alarmLevels are the percentages of the capacity at which the log warns.
var alarmLevels = [...]int64{store.RunningLow, store.NearlyFull}

// alarmHysteresis is how many points usage must fall below a level before that
// level can warn again.
const alarmHysteresis = 2

// spaceAlarm warns once each time that usage climbs past a level.
type spaceAlarm struct{ passed int }

func (a *spaceAlarm) observe(log *zerolog.Logger, used, capacity int64) {
	if capacity == 0 {
		return
	}
	percent := used * 100 / capacity
	for a.passed > 0 && percent < alarmLevels[a.passed-1]-alarmHysteresis {
		a.passed--
	}
	for ; a.passed < len(alarmLevels) && percent >= alarmLevels[a.passed]; a.passed++ {
		log.Warn().Int64("percent", alarmLevels[a.passed]).Int64("used_bytes", used).Int64("capacity_bytes", capacity).
			Msg("the volume is running out of space")
	}
}
