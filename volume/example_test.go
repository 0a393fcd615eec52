package volume_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/thinbd/thinbd/backing"
	"github.com/thinbd/thinbd/nbd"
	"github.com/thinbd/thinbd/volume"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A clone starts with a snapshot's content, and takes space only for what it changes.
func ExampleVolume_Clone() {
	dir, err := os.MkdirTemp("", "volume")
	check(err)
	path := filepath.Join(dir, "disks.img")
	check(volume.Create(path, volume.CreateOptions{Size: 1 << 30}))
	vol, err := volume.Open(path, volume.DefaultOptions())
	check(err)
	check(vol.Provision(0, 1<<20))

	check(vol.Snapshot("default@golden"))
	check(vol.Clone("default@golden", "vm"))
	vm, err := vol.OpenDisk("vm", "the example")
	check(err)
	_, err = vm.WriteAt([]byte("hello"), 0)
	check(errors.Join(err, vm.Close()))

	all, err := vol.List(context.Background())
	check(err)
	for _, d := range all {
		fmt.Printf("%s holds %d bytes, and deleting it frees %d\n", d.Name, d.MappedBytes, d.UniqueBytes)
	}
	check(errors.Join(vol.Close(), os.RemoveAll(dir)))

	// Output:
	// default holds 1048576 bytes, and deleting it frees 0
	// default@golden holds 1048576 bytes, and deleting it frees 0
	// vm holds 1048576 bytes, and deleting it frees 4096
}

// A disk of 1 TiB maps only the blocks that are written, until they are trimmed.
func Example() {
	dir, err := os.MkdirTemp("", "volume")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "disk.img")

	check(volume.Create(path, volume.CreateOptions{Size: 1 << 40}))
	vol, err := volume.Open(path, volume.DefaultOptions())
	check(err)

	_, err = vol.WriteAt([]byte("hello"), 1<<30)
	check(err)
	check(vol.Sync()) // From here on, the write survives a power cut.

	buf := make([]byte, 6)
	_, err = vol.ReadAt(buf, 1<<30)
	check(err)
	fmt.Printf("%q, %d bytes mapped\n", buf, vol.Stats().MappedBytes)

	check(vol.Trim(0, 1<<40))
	fmt.Println(vol.Stats().MappedBytes, "bytes mapped")
	check(vol.Close())

	// Output:
	// "hello\x00", 4096 bytes mapped
	// 0 bytes mapped
}

// A Volume is an nbd.Backend as it is, with all the optional methods.
func Example_nbd() {
	dir, err := os.MkdirTemp("", "volume")
	check(err)
	defer os.RemoveAll(dir)
	path, socket := filepath.Join(dir, "disk.img"), filepath.Join(dir, "disk.sock")

	check(volume.Create(path, volume.CreateOptions{Size: 1 << 40}))
	vol, err := volume.Open(path, volume.DefaultOptions())
	check(err)
	server, err := nbd.NewServer(vol, nbd.Options{})
	check(err)
	listener, err := net.Listen("unix", socket)
	check(err)
	served := make(chan error)
	go func() { served <- server.Serve(listener) }()

	// A real program waits for a signal here, while clients use nbd+unix:///?socket=PATH.
	client, err := net.Dial("unix", socket)
	check(err)
	var greeting string
	_, err = fmt.Fscanf(client, "%8s", &greeting)
	check(err)
	fmt.Println(greeting)
	check(client.Close())

	// The server stops first, so that no request meets a closed volume.
	check(server.Shutdown(context.Background()))
	check(<-served)
	check(vol.Close())

	// Output: NBDMAGIC
}

// countingDevice counts the syncs of the device that it wraps.
type countingDevice struct {
	backing.Device
	syncs atomic.Int64
}

func (d *countingDevice) Sync() error {
	d.syncs.Add(1)
	return d.Device.Sync()
}

// A volume can be kept on any backing.Device, such as one that wraps its file.
// Only the first flush of a small first write takes two syncs; later ones take one.
func ExampleOpenDevice() {
	dir, err := os.MkdirTemp("", "volume")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "disk.img")

	check(volume.Create(path, volume.CreateOptions{Size: 1 << 40}))
	file, err := backing.OpenFile(path, backing.FileOptions{})
	check(err)
	dev := &countingDevice{Device: file}
	vol, err := volume.OpenDevice(dev, volume.DefaultOptions())
	check(err)

	for _, what := range []string{"a first write", "an overwrite"} {
		dev.syncs.Store(0)
		_, err = vol.WriteAt([]byte(what), 0)
		check(err)
		check(vol.Sync())
		fmt.Printf("syncs to flush %s: %d\n", what, dev.syncs.Load())
	}
	check(vol.Close())

	// Output:
	// syncs to flush a first write: 2
	// syncs to flush an overwrite: 1
}
