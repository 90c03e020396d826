/* A seeded fuzz run of host_board.c, to be built with the sanitizers.
 *
 *     fuzz ROUNDS
 *
 * Noise alone never passes the CRC, so most rounds frame a message that is nearly right. After each round the
 * actuators must be safe or, if armed, within limits; and all that the board sends must be sound frames.
 * Prints how many rounds ended in each state.
 */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "host_board.c"

static uint32_t draw(uint32_t below) {
    static uint64_t state = 88172645463325252u;
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return (uint32_t)(state >> 16) % below;
}

static float draw_float(void) {
    static const float awkward[] = {NAN, INFINITY, -INFINITY, 3e38f, -3e38f, 1e-44f, 100};
    return draw(60) ? (float)draw(2001) / 1000 - 1 : awkward[draw(7)];
}

static void put(uint8_t *at, uint32_t value) { memcpy(at, &value, 4); }

static size_t draw_message(uint8_t *message) {
    static const uint8_t sizes[] = {1, 3, 3, 11, 2, 13, 17, 9, 7, 12, 12, 5};
    const hil_onboard_law *law = hil_this_rig.law;
    for (size_t at = 0; at < 80; at++) message[at] = (uint8_t)draw(256);
    const uint8_t type = message[0] = (uint8_t)draw(sizeof sizes);
    size_t size = sizes[type], floats_from = 80;
    if (type == 2 || type == 3 || type == 8) message[2] = (uint8_t)draw(4);
    if (type == 3) put(message + 3, draw(5)), put(message + 7, draw(12));
    if (type == 5 || type == 7) put(message + 1, board.session), put(message + 5, board.seq + 1 - draw(4));
    if (type == 5) floats_from = 9;
    if (type == 8) floats_from = 3;
    if (type == 9) put(message + 2, draw(law->gain_count + 2u)), floats_from = 4, size = 4 + 4 * draw(14);
    if (type == 10) {
        put(message + 2, law->gain_count);
        put(message + 4, law->hash);
        put(message + 8, hil_crc32(law->staged_gains, 4u * law->gain_count));
    }
    for (size_t at = floats_from; at + 4 <= 80; at += 4) {
        const float value = draw_float();
        memcpy(message + at, &value, 4);
    }
    if (!draw(10)) message[draw(14)] = (uint8_t)draw(256);
    return draw(10) ? size : draw(80);
}

static size_t draw_bytes(uint8_t *bytes) {
    uint8_t message[80];
    if (!draw(10)) {
        const size_t size = draw(600);
        const uint32_t lowest = draw(2);
        for (size_t at = 0; at < size; at++) bytes[at] = (uint8_t)(lowest + draw(256 - lowest));
        return size;
    }
    const size_t size = hil_frame(bytes, message, draw_message(message), "", 0);
    if (!draw(10)) bytes[draw((uint32_t)size)] ^= (uint8_t)(1 << draw(8));
    return draw(20) ? size : draw((uint32_t)size);
}

static void check_actuators(void) {
    for (int i = 0; i < hil_this_rig.input_count; i++) {
        const hil_input *input = &hil_this_rig.inputs[i];
        if (board.state == HIL_ARMED || board.state == HIL_ON_BOARD)
            assert(actuators[i] >= input->low && actuators[i] <= input->high);
        else
            assert(actuators[i] == input->safe);
    }
}

static void check_sent(void) {
    static uint8_t payload[300], before;
    static hil_deframer listener = {.payload = payload, .capacity = sizeof payload};
    for (size_t at = 0; at < sent_size; before = sent[at++]) {
        const size_t size = hil_deframe(&listener, sent[at]);
        assert(size || sent[at] || !before);
    }
    sent_size = 0;
}

int main(int count, char **arguments) {
    assert(count == 2);
    /* The board's buffers share one array, where the sanitizer sees no edges. This one has its own. */
    hil_deframer alone = {.payload = malloc(13), .capacity = 13};
    long states[8] = {0};
    start();
    for (long round = atol(arguments[1]); round > 0; round--) {
        uint8_t bytes[600];
        const size_t size = draw_bytes(bytes);
        for (size_t at = 0; at < size; at++) hil_deframe(&alone, bytes[at]);
        for (int i = 0; i < hil_this_rig.channel_count; i++) /* only a bad reading that lasts trips it */
            if (!draw(3)) sensors[i] = draw_float();
        for (uint32_t ticks = draw(50) ? draw(2) : draw(300); ticks; ticks--) interrupt();
        send_room = draw(4) ? 1000 : draw(10);
        deliver(bytes, size);
        check_actuators();
        check_sent();
        states[board.state]++;
        if (!draw(5000)) set_seq(UINT32_MAX - draw(100));
    }
    for (int state = 0; state < 8; state++) printf("%ld ", states[state]);
    free(alone.payload);
}
