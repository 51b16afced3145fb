// The daq-sampler firmware. Choose Arduino Uno or Nano as the board, and press Upload.
//
// The program is in the C files beside this one. It brings its own main(), so that none of the Arduino
// library's interrupts run. There is no setup() or loop().
//
//   A0     the plant's input, u
//   A1     the plant's output, y
//          Give each 10 kOhm in series if its source can go beyond 0 to 5 V. Leave AREF open.
//   3      PWM output
//   9      MCP4921 LDAC
//   10     MCP4921 CS
//   11     MCP4921 SDI
//   13     MCP4921 SCK
