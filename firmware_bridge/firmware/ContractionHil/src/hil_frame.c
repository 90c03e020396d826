#include "hil_frame.h"

#include <string.h>

#define FULL_BLOCK 0xFF /* the COBS code of 254 bytes with no zero after them */

/* CRC-16/CCITT-FALSE, a byte at a time with no table. */
static uint16_t crc16(const uint8_t *bytes, size_t size) {
    uint8_t high = 0xFF, low = 0xFF;
    while (size--) {
        uint8_t mixed = (uint8_t)(high ^ *bytes++);
        mixed = (uint8_t)(mixed ^ mixed >> 4);
        high = (uint8_t)(low ^ (uint8_t)(mixed << 4) ^ mixed >> 3);
        low = (uint8_t)(mixed ^ (uint8_t)(mixed << 5));
    }
    return (uint16_t)((unsigned)high << 8 | low);
}

/* COBS. It may work in place, if `from` is ahead of `out` by the overhead. Returns the end of its output. */
static uint8_t *stuff(uint8_t *out, const uint8_t *from, const uint8_t *end) {
    uint8_t *code = out++, length = 1;
    while (from != end) {
        const uint8_t byte = *from++;
        *out++ = byte;
        if (byte && (++length != FULL_BLOCK || from == end)) continue;
        *code = length;
        code = byte ? out++ : out - 1;
        length = 1;
    }
    *code = length;
    return out;
}

size_t hil_frame(uint8_t *out, const void *head, size_t head_bytes, const void *tail, size_t tail_bytes) {
    const size_t size = head_bytes + tail_bytes;
    uint8_t *const payload = out + HIL_FRAME_BYTES(size) - 1 - HIL_CRC_BYTES - size;
    memcpy(payload, head, head_bytes);
    memcpy(payload + head_bytes, tail, tail_bytes);
    const uint16_t crc = crc16(payload, size);
    payload[size] = (uint8_t)crc;
    payload[size + 1] = (uint8_t)(crc >> 8);
    uint8_t *end = stuff(out, payload, payload + size + HIL_CRC_BYTES);
    *end++ = 0;
    return (size_t)(end - out);
}

static void keep(hil_deframer *deframer, uint8_t byte) {
    if (deframer->size < deframer->capacity)
        deframer->payload[deframer->size++] = byte;
    else
        deframer->too_long = true;
}

static size_t end_frame(hil_deframer *deframer) {
    const bool whole = !deframer->block_left && !deframer->too_long && deframer->size > HIL_CRC_BYTES;
    const size_t size = whole ? deframer->size - HIL_CRC_BYTES : 0;
    deframer->size = deframer->block_left = 0;
    deframer->zero_follows = deframer->too_long = false;
    if (!whole) return 0;
    const uint8_t *trailer = deframer->payload + size;
    return crc16(deframer->payload, size) == ((unsigned)trailer[1] << 8 | trailer[0]) ? size : 0;
}

size_t hil_deframe(hil_deframer *deframer, uint8_t byte) {
    if (!byte) return end_frame(deframer);
    if (deframer->block_left) {
        deframer->block_left--;
        keep(deframer, byte);
    } else {
        if (deframer->zero_follows) keep(deframer, 0);
        deframer->zero_follows = byte != FULL_BLOCK;
        deframer->block_left = (uint8_t)(byte - 1);
    }
    return 0;
}

uint32_t hil_crc32(const void *bytes, size_t size) {
    const uint8_t *next = bytes;
    uint32_t crc = UINT32_MAX;
    while (size--) {
        crc ^= *next++;
        for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >> 1 ^ UINT32_C(0xEDB88320) : crc >> 1;
    }
    return ~crc;
}
