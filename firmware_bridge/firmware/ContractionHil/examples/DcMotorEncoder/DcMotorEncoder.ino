// A DC motor with a quadrature encoder, behind a driver with a PWM and a direction input.
// Pull the PWM input down with a resistor: the pins float while the board boots or resets.
//
//     hil acquire DcMotorEncoder.toml -o motor.arrows --link /dev/ttyACM0
//     hil synth DcMotorEncoder.toml motor.arrows -o motor.json
//     hil run DcMotorEncoder.toml motor.json -o run.arrows --link /dev/ttyACM0
#include <ContractionHil.h>

const uint8_t ENCODER_A = 2, ENCODER_B = 3, DIRECTION_PIN = 4, PWM_PIN = 5;
const float COUNTS_PER_TURN = 1200; // four for each line of the encoder, times the gear ratio

// These must agree with the rig file. The host estimates the speed.
const float RATE_HZ = 200;
const hil_channel CHANNELS[] = {{"angle", -60, 60, HIL_NO_WRAP}};
const hil_input INPUTS[] = {{"drive", -1, 1, 0}};

volatile int32_t counts;
uint8_t phase;

// 0, 1, 2, 3 in turn when A leads B.
uint8_t read_phase() {
    const uint8_t a = digitalRead(ENCODER_A), b = digitalRead(ENCODER_B);
    return 2 * b + (a ^ b);
}

void count_edge() {
    const uint8_t now = read_phase(), advance = (now - phase) & 3;
    phase = now;
    counts = counts + (advance == 1) - (advance == 3);
}

void read_sensors(float *x) {
    noInterrupts();
    const int32_t position = counts;
    interrupts();
    x[0] = position * (TWO_PI / COUNTS_PER_TURN);
}

void write_actuators(const float *u) {
    digitalWrite(DIRECTION_PIN, u[0] < 0);
    analogWrite(PWM_PIN, lround(255 * fabs(u[0])));
}

void setup() {
    pinMode(ENCODER_A, INPUT_PULLUP);
    pinMode(ENCODER_B, INPUT_PULLUP);
    phase = read_phase();
    attachInterrupt(digitalPinToInterrupt(ENCODER_A), count_edge, CHANGE);
    attachInterrupt(digitalPinToInterrupt(ENCODER_B), count_edge, CHANGE);

    Serial.begin(500000); // plant.baud
    pinMode(DIRECTION_PIN, OUTPUT);
    pinMode(PWM_PIN, OUTPUT);
    Hil.begin(Serial, RATE_HZ, CHANNELS, INPUTS, read_sensors, write_actuators);
}

void loop() {
    Hil.poll();
    Hil.idle();
}
