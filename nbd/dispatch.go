package nbd

// proceed gives r to a worker if it has work left, and otherwise adds its
// reply to the batch.
func (c *conn) proceed(r *request) {
	switch {
	case r.err == nil && (!r.applied || r.needsSync()):
		c.dispatch(r)
	case r.whole != nil:
		c.endPiece(r.whole, r) // not the last: the reader holds one
	default:
		weight := batchSize / batchReplies
		if r.cmd == cmdRead {
			weight = max(weight, len(r.buf.data))
		}
		c.batched += weight
		c.enqueue(r)
		if c.batched >= batchSize {
			c.startWorker() // or a client that stalls would hold its slot
			c.flushBatch()
		}
	}
}

// dispatch leaves it to the reader's next step to choose r's worker.
func (c *conn) dispatch(r *request) {
	c.startWorker()
	c.takeWorkerSlot()
	c.workers.Add(1)
	c.slow = r
}

func (c *conn) startWorker() {
	if r := c.slow; r != nil {
		c.slow = nil
		go r.work()
	}
}

func (c *conn) takeWorkerSlot() {
	select {
	case c.srv.workerSlots <- struct{}{}:
	default:
		c.flushBatch()
		c.srv.workerSlots <- struct{}{}
	}
}

// flushBatch sends the replies that the reader has queued. The reader calls
// it before it waits for anything.
func (c *conn) flushBatch() {
	c.batched = 0
	c.flush()
}
