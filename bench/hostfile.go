package main

import (
	"context"
	"os"

	"golang.org/x/sys/unix"
)

// copySparse leaves the copy in the host's page cache.
func copySparse(ctx context.Context, from, to string) error {
	_, err := output(command(ctx, "cp", "--reflink=never", "--sparse=auto", "--remove-destination", from, to))
	return err
}

// dropFromPageCache has the next reads of a file come from the medium.
func dropFromPageCache(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.Sync(); err != nil {
		return err
	}
	return os.NewSyscallError("fadvise", unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
}

// hostBytes returns the space that the host has allocated for a file.
func hostBytes(path string) (int64, error) {
	var st unix.Stat_t
	err := unix.Stat(path, &st)
	return st.Blocks * 512, os.NewSyscallError("stat", err)
}

// settledHostBytes has the host write everything back, and returns the space that the files then take.
func settledHostBytes(files []string) (total int64, err error) {
	unix.Sync()
	for _, path := range files {
		n, err := hostBytes(path)
		if err != nil {
			return 0, err
		}
		total += n
	}
	return total, nil
}
