/* A generated rig as a shared library, whose sensors, actuators, wire and timer the tests work by hand. */
#include <string.h>

#include "hil_rig.h"

hil_board board;
float sensors[HIL_MAX_CHANNELS], actuators[HIL_MAX_INPUTS];
uint32_t time_us;
int hang_ticks; /* for how long the next write_actuators hangs before it writes */
uint8_t sent[1 << 16];
size_t sent_size, send_room; /* the transmitter takes no more than send_room bytes */

static const uint8_t *unread, *unread_end;

void read_sensors(float *x) { memcpy(x, sensors, hil_this_rig.channel_count * sizeof *x); }

void write_actuators(const float *u) {
    const int ticks = hang_ticks;
    hang_ticks = 0;
    for (int i = 0; i < ticks; i++) hil_timer(&board);
    memcpy(actuators, u, hil_this_rig.input_count * sizeof *u);
}

static int receive(void) { return unread != unread_end ? *unread++ : -1; }

static size_t send(const uint8_t *bytes, size_t size) {
    if (size > send_room) size = send_room;
    memcpy(sent + sent_size, bytes, size);
    sent_size += size;
    send_room -= size;
    return size;
}

static uint32_t clock_us(void) { return time_us; }

void start(void) {
    static const hil_port port = {receive, send, clock_us};
    hil_start(&board, &hil_this_rig, &port);
}

void set_seq(uint32_t seq) { board.seq = board.answered = seq; }

void interrupt(void) { hil_timer(&board); }

/* Polls until the board has read all of `bytes`, and at least once. */
void deliver(const uint8_t *bytes, size_t size) {
    unread = bytes;
    unread_end = bytes + size;
    do hil_poll(&board);
    while (unread != unread_end);
}
