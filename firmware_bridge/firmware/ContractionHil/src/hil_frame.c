#include "hil_frame.h"

#define FULL_BLOCK 0xFF /* the COBS code of 254 bytes with no zero after them */

/* CRC-16/CCITT-FALSE, a byte at a time with no table. */
static uint16_t crc16(uint16_t crc, const uint8_t *bytes, size_t size) {
    while (size--) {
        uint8_t mixed = (uint8_t)(crc >> 8 ^ *bytes++);
        mixed = (uint8_t)(mixed ^ mixed >> 4);
        const uint8_t high = (uint8_t)((uint8_t)crc ^ (uint8_t)(mixed << 4) ^ mixed >> 3);
        const uint8_t low = (uint8_t)(mixed ^ (uint8_t)(mixed << 5));
        crc = (uint16_t)((unsigned)high << 8 | low);
    }
    return crc;
}

typedef struct {
    uint8_t *code, *next; /* the open block's first byte, and its end */
} stuffer;

static void stuff(stuffer *into, const uint8_t *bytes, size_t size) {
    uint8_t *code = into->code, *next = into->next;
    while (size--) {
        if (next - code == FULL_BLOCK) {
            *code = FULL_BLOCK;
            code = next++;
        }
        const uint8_t byte = *bytes++;
        if (byte) {
            *next++ = byte;
        } else {
            *code = (uint8_t)(next - code);
            code = next++;
        }
    }
    into->code = code;
    into->next = next;
}

size_t hil_frame(uint8_t *out, const void *head, size_t head_bytes, const void *tail, size_t tail_bytes) {
    const uint16_t crc = crc16(crc16(0xFFFF, head, head_bytes), tail, tail_bytes);
    const uint8_t trailer[HIL_CRC_BYTES] = {(uint8_t)crc, (uint8_t)(crc >> 8)};
    stuffer into = {out, out + 1};
    stuff(&into, head, head_bytes);
    stuff(&into, tail, tail_bytes);
    stuff(&into, trailer, sizeof trailer);
    *into.code = (uint8_t)(into.next - into.code);
    *into.next++ = 0;
    return (size_t)(into.next - out);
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
    return crc16(0xFFFF, deframer->payload, size) == ((unsigned)trailer[1] << 8 | trailer[0]) ? size : 0;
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
