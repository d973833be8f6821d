/* What the generator in load.c shares with one kind of link: memif_link.c or vhost_link.c. */
#include <stdint.h>

enum { INPUT, FIRST_OUTPUT };
enum { MAX_LINKS = 32, MAX_FRAMES = 1 << 16, HEAD_BYTES = 64, LONGEST_FRAME = 2048 };
enum { BATCH = 64, AHEAD = 16 };

extern uint8_t heads[MAX_FRAMES][HEAD_BYTES];
extern uint16_t lengths[MAX_FRAMES];
extern uint32_t frame_count;

/* The low 16 bits of `sent` and `taken` are our indices in the rings. */
extern struct counts {
    uint64_t sent, taken[MAX_LINKS], polls, full_polls;
} counts;

/* Connects that many links, and offers the outputs their buffers. */
void connect_links(const char *socket, int count);
/* The frames that the forwarder has yet to take, and the slots that are free. */
uint32_t input_queued(void);
uint32_t input_room(void);
/* The buffer in which the frame with this number is to be sent. */
uint8_t *input_buffer(uint64_t number);
/* Writes the heads of the capture's next frames into free slots, and publishes a batch at a time. */
void send_heads(uint32_t count);
uint16_t waiting(int id);
/* An output's next frame, which must be waiting. */
const uint8_t *next_frame(int id, uint32_t *length);
/* Counts an output's next frames, and offers their buffers again. */
void take_frames(int id, uint32_t count);
