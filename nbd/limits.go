package nbd

import "time"

// Limits on a client. docs/protocol.md lists them for users.
const (
	maxConnections   = 512
	handshakeTimeout = 30 * time.Second
	maxOptions       = 256
	maxOptionSize    = 16 << 10
	maxStringSize    = 4096
	maxLabelSize     = 128
	maxPayload       = 32 << 20

	// optionsPerName is how many more options a client may send for each name
	// that it was listed. nbdinfo and qemu-nbd go on to ask about every one.
	optionsPerName = 8

	// listBatch is how much of a list is sent at a time.
	listBatch = 64 << 10

	// maxDescriptors bounds the reply to BLOCK_STATUS. The selected contexts share it equally.
	maxDescriptors = 4096

	// maxBitmaps is how many dirty bitmaps a connection may select.
	maxBitmaps = 16

	// A client that was listed more than manyExports is not told each one's
	// bitmaps unasked, since those can grow with the square of their number.
	manyExports = 256

	// maxInFlight is the queue depth of a Linux client's connection.
	maxInFlight = 128

	// maxWorkers bounds, across all connections, the threads that workers
	// can have blocked in the backend.
	maxWorkers = 512
)

// Memory. A connection takes at most allowance + inputSize, so maxConnections
// of them and the pool come to 352 MiB. That leaves room, within 512 MiB, for
// goroutines and for what TLS keeps on the heap.
const (
	// blockSize is the preferred block size and the alignment of buffers.
	blockSize = 4096

	// pieceSize is the longest write that reaches the backend whole.
	pieceSize = 1 << 20

	// ownPieceSize is the piece that a connection uses when it cannot borrow.
	// A payload up to this long is always handled whole.
	ownPieceSize = 256 << 10

	// allowance leaves room for small requests beside a whole piece.
	allowance = ownPieceSize + 128<<10

	poolSize    = 96 << 20
	maxBorrowed = maxPayload
	inputSize   = 128 << 10

	// Writes that wait for space move to a pool of their own. Each takes at
	// least waiterCost of it, which bounds their goroutines too.
	waitingSize = 256 << 20
	waiterCost  = 16 << 10
)

// Batches.
const (
	// The reader sends once it has queued batchReplies replies or batchSize of
	// read data, even though more requests are waiting. Longer batches save
	// little, and leave the client idle until they end.
	batchReplies = 8
	batchSize    = 256 << 10

	// Up to groupRequests reads or writes of up to groupRequestSize go to the backend in one call.
	groupRequests    = 16
	groupRequestSize = 32 << 10

	// headsSize holds the headers of a full batch of one-chunk replies.
	headsSize = maxInFlight * (chunkHeaderSize + 12)
)

const (
	// shutdownGrace is how long in all a connection waits for its client
	// during shutdown, once for receiving and once for sending.
	shutdownGrace = time.Second

	// lingerTime is how long a client gets to collect its last replies
	// during shutdown.
	lingerTime = 100 * time.Millisecond

	minAcceptDelay = 5 * time.Millisecond
	maxAcceptDelay = time.Second

	// Each kind of log line is limited to logBurst in logPeriod.
	logBurst  = 10
	logPeriod = 10 * time.Second
)
