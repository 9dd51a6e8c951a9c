// The device's end of the serial protocol, which docs/boards.md specifies: it checks a request, lets
// the network run, and replies. Bytes that arrive in the meantime are dropped.
module vecq_link #(
    parameter int BIT_CYCLES = 8,
    parameter int IN_BYTES = 5,
    parameter int OUT_BYTES = 5,
    parameter logic [63:0] DIGEST = '0  // the lowest byte is sent first
) (
    input  logic clk,
    input  logic rst,
    input  logic rx,
    output logic tx,
    output logic rewind,
    output logic [7:0] in_data,
    output logic write,
    output logic run,
    input  logic done,
    output logic read,
    input  logic [7:0] out_data
);
  localparam logic [7:0] FLAG = 8'h7e, ESCAPE = 8'h7d, FLIP = 8'h20, VERSION = 8'd1;
  localparam logic [7:0] IDENTIFY = 8'h01, RUN = 8'h02;
  localparam logic [7:0] IDENTIFIED = 8'h81, DONE = 8'h82, REFUSED = 8'h83;
  localparam logic [31:0] POLYNOMIAL = 32'hedb88320, RESIDUE = 32'hdebb20e3;
  localparam int SHORTEST = 6, LONGEST = SHORTEST + IN_BYTES, HEAD_BYTES = 15;
  localparam int W = $clog2((LONGEST > OUT_BYTES ? LONGEST : OUT_BYTES) + HEAD_BYTES);

  typedef enum logic [2:0] {LISTEN, WORK, OPEN, HEAD, BODY, CHECK, CLOSE} state_t;

  function automatic logic [31:0] crc_after(input logic [31:0] so_far, input logic [7:0] value);
    crc_after = so_far ^ {24'b0, value};
    for (int i = 0; i < 8; i++) crc_after = (crc_after >> 1) ^ (POLYNOMIAL & {32{crc_after[0]}});
  endfunction

  state_t state;
  logic [W-1:0] count;  // bytes of the request, or of this part of the reply
  logic [31:0] crc, cycles;
  logic [7:0] received, command, tag, status, next;
  logic arrived, escaped, ready;

  wire listening = state == LISTEN;
  wire framing = state == OPEN || state == CLOSE;
  wire special = next == FLAG || next == ESCAPE;
  wire [7:0] sent = framing ? FLAG : escaped ? next ^ FLIP : special ? ESCAPE : next;
  wire [127:0] head = {8'b0, cycles, DIGEST, VERSION, tag, status};
  wire got_byte = listening && arrived && received != FLAG && received != ESCAPE;
  wire sent_byte = !listening && !run && !framing && ready && (escaped || !special);
  wire intact = crc == RESIDUE && !escaped;

  vecq_uart_rx #(.BIT_CYCLES(BIT_CYCLES)) receiver (.clk, .rst, .rx, .data(received), .valid(arrived));
  vecq_uart_tx #(.BIT_CYCLES(BIT_CYCLES))
      sender (.clk, .rst, .data(sent), .valid(!listening && !run), .ready, .tx);

  assign in_data = escaped ? received ^ FLIP : received;
  assign rewind = count < 2;
  assign write = got_byte;
  assign run = state == WORK;
  assign read = sent_byte && state == BODY;

  // The sender is busy for many cycles after each byte, in which the next one settles.
  always_ff @(posedge clk)
    next <= state == HEAD ? head[8*count[3:0]+:8] : state == BODY ? out_data : ~crc[7:0];

  // Taking in its own lowest byte shifts the checksum down, and so it is sent.
  always_ff @(posedge clk)
    if (rst || framing || (listening && arrived && received == FLAG)) crc <= '1;
    else if (got_byte || sent_byte)
      crc <= crc_after(crc, listening ? in_data : state == CHECK ? ~next : next);

  always_ff @(posedge clk)
    if (listening) cycles <= '0;
    else if (run) cycles <= cycles + 1'b1;

  always_ff @(posedge clk)
    if (rst) begin
      state   <= LISTEN;
      count   <= '0;
      escaped <= 1'b0;
    end else if (listening) begin
      if (arrived) escaped <= received == ESCAPE;
      if (got_byte) begin
        if (count == 0) command <= in_data;
        if (count == 1) tag <= in_data;
        if (count <= W'(LONGEST)) count <= count + 1'b1;
      end else if (arrived && received == FLAG) begin
        count <= '0;
        if (intact && command == RUN && count == W'(LONGEST)) begin
          status <= DONE;
          state  <= WORK;
        end else if (count >= W'(SHORTEST)) begin
          status <= intact && command == IDENTIFY && count == W'(SHORTEST) ? IDENTIFIED : REFUSED;
          state  <= OPEN;
        end
      end
    end else if (run) begin
      if (done) state <= OPEN;
    end else if (ready) begin
      escaped <= !framing && !sent_byte;
      if (state == OPEN) state <= HEAD;
      if (state == CLOSE) state <= LISTEN;
      if (sent_byte) begin
        count <= '0;
        if (state == HEAD && count == W'(HEAD_BYTES - 1)) state <= status == DONE ? BODY : CHECK;
        else if (state == BODY && count == W'(OUT_BYTES - 1)) state <= CHECK;
        else if (state == CHECK && count == 3) state <= CLOSE;
        else count <= count + 1'b1;
      end
    end
endmodule
