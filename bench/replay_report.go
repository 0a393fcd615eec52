package main

import "fmt"

// buildNames returns what the tables call the baselines and the build under test.
func buildNames(baselines int) []string {
	names := []string{"Baseline"}
	for i := 2; i <= baselines; i++ {
		names = append(names, fmt.Sprint("Baseline ", i))
	}
	return append(names, "This build")
}

func mapsTable(names []string, traces []replayed) *table {
	t := newTable("Trace", "Requests")
	for _, name := range names {
		t.header = append(t.header, name+": extents", "Map, MiB")
	}
	for _, trace := range traces {
		row := []string{trace.name, whole(float64(trace.requests))}
		for _, build := range trace.builds {
			row = append(row, whole(float64(build.volume.Extents)), tenths(float64(build.volume.TreePages)*blockSize/mib))
		}
		t.add(row...)
	}
	return t
}

// missesTable ends with the mean of the falls, in which each row counts the same.
func missesTable(names []string, traces []replayed) *table {
	t := newTable("Trace", "Cache ÷ baseline's map", "Cache, KiB", names[0]+": misses")
	for _, name := range names[1:] {
		t.header = append(t.header, name+": misses", "Fall")
	}
	sums := make([]float64, len(names)-1)
	for _, trace := range traces {
		for i, cache := range trace.caches {
			before := float64(trace.builds[0].misses[i])
			share := 100 * float64(cache) / blockSize / float64(trace.builds[0].volume.TreePages)
			row := []string{trace.name, whole(share) + "%", whole(float64(cache / kib)), whole(before)}
			for j, build := range trace.builds[1:] {
				after := float64(build.misses[i])
				fall := 100 * (1 - after/before)
				sums[j] += fall
				row = append(row, whole(after), tenths(fall)+"%")
			}
			t.add(row...)
		}
	}
	mean := []string{"Mean", "", "", ""}
	for _, sum := range sums {
		mean = append(mean, "", tenths(sum/float64(len(t.rows)))+"%")
	}
	t.add(mean...)
	return t
}
