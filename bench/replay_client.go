package main

import "context"

// pipeline reads or writes the block at each offset of the default export, with
// up to depth requests in flight. A write tags its block, and a read checks the tag.
func (s *server) pipeline(ctx context.Context, cmd nbdCommand, offsets []int64, depth int) error {
	conn, replies, err := dialExport(s.socket, "")
	if err != nil {
		return err
	}
	defer conn.Close()

	var requests []byte
	header, block := make([]byte, replySize), make([]byte, blockSize)
	for inFlight := 0; len(offsets)+inFlight > 0 && ctx.Err() == nil; {
		for requests = requests[:0]; inFlight < depth && len(offsets) > 0; inFlight++ {
			requests = appendRequest(requests, cmd, offsets[0])
			if cmd == cmdWrite {
				tag(block, offsets[0])
				requests = append(requests, block...)
			}
			offsets = offsets[1:]
		}
		if _, err := conn.Write(requests); err != nil {
			return err
		}
		for more := true; more; more = replies.Buffered() > 0 {
			if cmd == cmdWrite {
				_, err = receiveHeader(replies, header)
			} else {
				err = receiveTagged(replies, header, block)
			}
			if err != nil {
				return err
			}
			inFlight--
		}
	}
	return ctx.Err()
}
