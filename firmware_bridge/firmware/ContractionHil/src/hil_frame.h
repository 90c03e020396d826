/* Messages on a byte stream: COBS around the payload and its CRC-16, ended by a zero byte. */
#ifndef HIL_FRAME_H
#define HIL_FRAME_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define HIL_CRC_BYTES 2

/* Room for the frame of a payload of this size. COBS needs a byte in 254; a shift is cheaper. */
#define HIL_FRAME_BYTES(payload_bytes) \
    ((payload_bytes) + HIL_CRC_BYTES + ((payload_bytes) + HIL_CRC_BYTES) / 128 + 2)

/* Writes the frame of the payload `head` + `tail` to `out`, which has room for HIL_FRAME_BYTES of it.
 * Returns the frame's size. */
size_t hil_frame(uint8_t *out, const void *head, size_t head_bytes, const void *tail, size_t tail_bytes);

/* Start with `payload` and `capacity` set and the rest zero. */
typedef struct {
    uint8_t *payload;
    size_t capacity; /* of the longest payload and its CRC; longer frames are dropped */
    size_t size;
    uint8_t block_left;
    bool zero_follows, too_long;
} hil_deframer;

/* Takes one received byte. If it ends a sound frame, returns the size of the payload, which is valid until
 * the next call. Otherwise returns 0. */
size_t hil_deframe(hil_deframer *deframer, uint8_t byte);

/* The CRC-32 of zlib. */
uint32_t hil_crc32(const void *bytes, size_t size);

#ifdef __cplusplus
}
#endif

#endif
