// Takes `frames` frames of BEATS beats, and holds the port to the rules of AXI4-Stream.
// It compares the beats with the file NAME.hex, or with +record writes them to it.
module vecq_sink #(
    parameter int PORT = 0,
    parameter int WIDTH = 8,
    parameter int BEATS = 4,
    parameter NAME = "out0"
) (
    input  logic clk,
    input  logic rst,
    input  int frames,
    input  logic [WIDTH-1:0] tdata,
    input  logic [WIDTH/8-1:0] tkeep,
    input  logic tlast,
    input  logic tvalid,
    output logic tready,
    output int frame
);
  int file, beat;
  logic pause, record, refused;
  logic [WIDTH-1:0] expected, offered;
  string folder;

  vecq_stalls #(.PORT(PORT)) stalls (.clk, .pause);
  assign tready = !pause;

  initial begin
    if (!$value$plusargs("vectors=%s", folder)) folder = "vectors";
    record = $test$plusargs("record") != 0;
    if (record) file = $fopen({folder, "/", NAME, ".hex"}, "w");
    else file = $fopen({folder, "/", NAME, ".hex"}, "r");
    if (file == 0) $fatal(1, "FAIL: cannot open %s/%s.hex", folder, NAME);
  end

  final $fclose(file);

  always @(posedge clk)
    if (rst) begin
      if (tvalid !== 1'b0) $fatal(1, "FAIL: %s has TVALID high in reset", NAME);
      void'($fseek(file, 0, 0));
      {frame, beat, refused} <= '0;
    end else begin
      refused <= tvalid && !tready;
      offered <= tdata;
      if (refused && (tvalid !== 1'b1 || tdata !== offered))
        $fatal(1, "FAIL: %s changed a beat that was not yet taken", NAME);
      if (tvalid && frame == frames) $fatal(1, "FAIL: %s gave a beat too many", NAME);
      if (tvalid && tready && frame < frames) begin
        if (tlast !== (beat == BEATS - 1) || tkeep !== '1)
          $fatal(1, "FAIL: %s, frame %0d, beat %0d: wrong TLAST or TKEEP", NAME, frame, beat);
        if (record) $fdisplay(file, "%h", tdata);
        else begin
          if ($feof(file) && beat == 0) void'($fseek(file, 0, 0));
          if ($fscanf(file, "%h\n", expected) != 1) $fatal(1, "FAIL: %s.hex is cut short", NAME);
          else if (tdata !== expected)
            $fatal(
                1, "FAIL: %s, frame %0d, beat %0d: got %h, expected %h",
                NAME, frame, beat, tdata, expected
            );
        end
        beat <= (beat + 1) % BEATS;
        if (beat == BEATS - 1) frame <= frame + 1;
      end
    end
endmodule
