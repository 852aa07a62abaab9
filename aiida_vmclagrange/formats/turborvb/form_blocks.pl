# This script reads TurboRVB's records as they are written and sums them into blocks, so that a job that is
# killed leaves its finished blocks. It keeps one record in memory at a time, and frees the disk after every
# $most_bytes that it has read.
#
# It skips $warm_up records, and divides the next $generations into at most $most blocks of at least
# $shortest records. The file $over_name tells it that TurboRVB has ended.
#
# The output starts with the number of generations that the blocks should hold. Each row then holds the
# seconds since the start, the generations, the sum of the weights w, and the sum of w times each further
# field. All are little-endian doubles.
#
# The script loads no module, so the smallest Perl that a distribution ships will do.

my ($records_name, $blocks_name, $over_name, $warm_up, $generations, $shortest, $most, $most_bytes) = @ARGV;

my $job = getppid();

# Wait until the file of records has that many bytes. Return false if it never will.
sub await_size {
    my ($size) = @_;
    until (-s $records_name >= $size) {
        return -s $records_name >= $size if -e $over_name || getppid() != $job;
        select(undef, undef, undef, 0.05);
    }
    return 1;
}

await_size(4) or exit;
open(my $records, '<:raw', $records_name) or die "$records_name: $!\n";
# Fortran puts the length of a record before and after it. Before a long one it is 0 until the record is whole.
my $stride = 8;
while ($stride == 8) {
    my $seen = -s $records_name;
    sysseek($records, 0, 0);
    sysread($records, my $marker, 4);
    $stride += unpack('l', $marker);
    await_size($seen + 1) or exit if $stride == 8;
}
sysseek($records, 0, 0);
my ($read, $freed) = (0, 0);

# Return the next record, or undef if there will be no more.
sub next_record {
    await_size($read + $stride) or return undef;
    sysread($records, my $record, $stride) == $stride or die "$records_name ends within a record\n";
    $read += $stride;
    # After the truncation TurboRVB writes on at its old offset, behind a hole that takes no space. If it writes
    # between this test and the truncation, that record reads as zeros and so has no weight.
    if ($read - $freed >= $most_bytes && -s $records_name == $read) {
        truncate($records_name, 0);
        $freed = $read;
    }
    return $record;
}

next_record() for 1 .. $warm_up;
my $blocks = int($generations / $shortest);
$blocks = $most if $blocks > $most;
open(my $output, '>:raw', $blocks_name) or die "$blocks_name: $!\n";
syswrite($output, pack('d<', $generations));
my $done = 0;
for my $block (1 .. $blocks) {
    my ($end, $length, $total, @sums) = (int($generations * $block / $blocks), 0, 0);
    while ($done < $end && defined(my $record = next_record())) {
        my (undef, $weight, @fields) = unpack('d*', substr($record, 4, -4));
        my $column = 0;
        $sums[$column++] += $weight * $_ for @fields;
        ($total, $length, $done) = ($total + $weight, $length + 1, $done + 1);
    }
    last if $length < $shortest;
    my $row = pack('d<*', time - $^T, $length, $total, @sums);
    syswrite($output, $row) == length($row) or die "$blocks_name: $!\n";
}
select(undef, undef, undef, 0.05) until -e $over_name || getppid() != $job;
unlink($records_name);
